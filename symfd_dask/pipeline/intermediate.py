"""Named arrays that one stage leaves for the next. A line of JSON comes first: .npy headers are slow to parse."""

import json
import math

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.pipeline.stages import Job
from symfd_dask.storage.checksums import read_sealed, write_sealed

_ALIGNMENT = 8  # bytes


def save(job: Job, name: str, columns: Columns) -> None:
    if job.held is not None:
        job.held[name] = columns
        return
    header = (
        json.dumps([[key, column.dtype.str, column.shape] for key, column in columns.items()]).encode() + b"\n"
    )
    content = bytearray(header)
    for column in columns.values():
        content += bytes(-len(content) % _ALIGNMENT)
        content += np.ascontiguousarray(column).reshape(-1).view(np.uint8).data
    write_sealed(job.store.folder, f"{job.progress}/parts/{name}", content)


def names(job: Job, folder: str) -> list[str]:
    """What was saved as FOLDER/NAME."""
    held = {name.removeprefix(f"{folder}/") for name in job.held or () if name.startswith(f"{folder}/")}
    return list(held.union(filter(str.isdecimal, job.store.folder.names(f"{job.progress}/parts/{folder}"))))


def load(job: Job, name: str) -> Columns:
    if job.held and name in job.held:
        return dict(job.held[name])
    content = read_sealed(job.store.folder, f"{job.progress}/parts/{name}")
    end, columns = content.index(b"\n") + 1, {}
    for key, dtype, shape in json.loads(content[:end]):
        start = end + -end % _ALIGNMENT
        columns[key] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
        end = start + columns[key].nbytes
    return columns
