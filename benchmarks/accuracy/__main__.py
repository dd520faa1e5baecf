"""Print the tables of docs/accuracy.md."""

import argparse
from pathlib import Path

from benchmarks.accuracy import applications, scenes
from benchmarks.report import machine
from symfd_dask.evaluation import SCENES
from symfd_dask.pipeline.executors.resources import available_cores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with paper/ and plates/; docs/accuracy.md describes it"
    )
    parser.add_argument("--scenes", nargs="*", choices=SCENES, default=SCENES, help="only these kinds of scene")
    parser.add_argument("--method", help="only the method of this name")
    parser.add_argument(
        "--trials", type=int, default=48, help="of tuning, for each method and condition; half for blobs"
    )
    parser.add_argument("--workers", type=int, default=available_cores())
    options = parser.parse_args()
    machine("scikit-image", "phasepack", "ridge-detector")
    scenes.report(list(options.scenes), options.method, options.trials, options.data, options.workers)
    applications.pure_noise()
    applications.vessels()
    if options.data:
        applications.plates(options.data)


if __name__ == "__main__":
    main()
