"""Find the ridges in a folder of images on a Dask cluster.

    python examples/cluster_batch.py [FOLDER_OR_GLOB] [--scheduler ADDRESS | --slurm JOBS]

With neither flag it starts a cluster on this machine. --slurm needs dask-jobqueue.
"""

import argparse
from pathlib import Path
from typing import Any

import tifffile
from distributed import Client, LocalCluster

import symfd_dask as sfd


def write_samples(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(3):
        scene = sfd.evaluation.make_scene("complex-ridges", noise="medium", seed=seed, size=384)
        tifffile.imwrite(folder / f"fibres-{seed}.tif", scene.image)
    return folder


def start_cluster(slurm_jobs: int | None) -> Any:
    if not slurm_jobs:
        return LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    from dask_jobqueue import SLURMCluster

    # One process for each job: its threads then share one filter bank.
    cluster = SLURMCluster(cores=8, processes=1, memory="8GB", walltime="02:00:00")
    cluster.scale(jobs=slurm_jobs)
    return cluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", help="a folder, glob or file (default: samples)")
    parser.add_argument("--scheduler", help="the address of a running scheduler")
    parser.add_argument("--slurm", type=int, metavar="JOBS", help="start this many SLURM jobs")
    parser.add_argument("--folder", type=Path, default=Path("symfd-example"), help="which all workers can reach")
    options = parser.parse_args()
    images = options.images or write_samples(options.folder / "sample-batch")

    cluster = None if options.scheduler else start_cluster(options.slurm)
    try:
        with Client(cluster or options.scheduler) as client:
            summary = sfd.run_batch(images, options.folder / "batch", sfd.Ridges(), client=client, progress=True)
    finally:
        if cluster:
            cluster.close()
    print(summary[["output", "status", "objects", "total_length", "median_width"]].to_string(index=False))


if __name__ == "__main__":  # worker processes import this file
    main()
