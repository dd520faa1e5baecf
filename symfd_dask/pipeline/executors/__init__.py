"""Who does the work: the executor of steps, and Dask's schedulers under it."""
