"""`python -m symfd_dask` is the symfd command."""

from symfd_dask.cli.main import console

if __name__ == "__main__":
    console()
