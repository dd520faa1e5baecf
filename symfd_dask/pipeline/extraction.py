"""The objects' stages of a run, which keep their intermediate values in the store."""

import io
import json
from functools import partial
from typing import Any

import numpy as np

from symfd_dask.objects.painting import Discs, paint
from symfd_dask.objects.pixels import Pixels
from symfd_dask.objects.seams import Fragments, Unfinished, join
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.stages import Part, finish_batch, scan_tile
from symfd_dask.objects.tables import empty_tables, to_frame
from symfd_dask.pipeline.stages import Job, Stages
from symfd_dask.results.tables import TABLES, read_parts, write_part
from symfd_dask.tiling import Tile, Tiling, Window, within

_WIDTH_BINS = np.geomspace(0.1, 4096, 20_001)  # a median from these is within 0.03 %


def extract_objects(stages: Stages) -> dict[str, Any]:
    """Write the labels and tables, and return their summary."""
    tiling, _ = _context(stages.job)
    stages.run("tracing", _scan, range(len(tiling)), tiling.describe)
    stages.scheduler.call("joining the seams", _join)
    stages.run("objects", _finish, range(len(tiling)), tiling.describe)
    for label in stages.job.store.labels:
        stages.build_pyramid(label)
    return stages.scheduler.call("the summary", _summarise)


def _context(job: Job) -> tuple[Tiling, Settings]:
    assert job.settings
    return job.store.labels["centres"].tiling(0), job.settings


def _save(job: Job, name: str, columns: dict[str, np.ndarray]) -> None:
    buffer = io.BytesIO()
    np.save(buffer, list(columns))
    for column in columns.values():
        np.save(buffer, column)
    job.store.folder.write(f"{job.progress}/parts/{name}", buffer.getvalue())


def _load(job: Job, name: str) -> dict[str, np.ndarray]:
    folder = job.store.folder
    buffer = io.BytesIO(folder.filesystem.cat_file(folder.path(f"{job.progress}/parts/{name}")))
    return {str(column): np.load(buffer) for column in np.load(buffer)}


def _load_unfinished(job: Job, index: int) -> Unfinished:
    columns = _load(job, f"{index}.unfinished")
    numbers = columns.pop("numbers")
    return Unfinished(Pixels(**columns), numbers)


def _write_table(job: Job, which: int, columns: dict[str, np.ndarray], starts: np.ndarray) -> None:
    """`starts` counts what comes before it, as `_counts` does."""
    write_part(job.store.folder, TABLES[which], to_frame(columns, starts[0]), int(starts[1 + which]))


def _counts(part: Part) -> np.ndarray:
    """(objects, rows of points, rows of curves)."""
    return np.array([part.tables.objects, *part.tables.rows])


def _scan(job: Job, index: int) -> None:
    tiling, settings = _context(job)
    tile, maps = tiling[index], job.store.maps
    held: dict[str, np.ndarray] = {}

    def read_mask(window: Window) -> np.ndarray:
        measure = maps.read(0, tile.plane, window, 0)
        held["measure"] = measure[within(tile.window, window)]
        return measure > settings.threshold

    def read_map(name: str) -> np.ndarray:
        return (
            held[name] if name in held else maps.read(0, tile.plane, tile.window, settings.map_names.index(name))
        )

    part, unfinished, fragments = scan_tile(tiling, tile, settings, read_mask, read_map)
    for table, columns, rows in zip(TABLES, part.tables, part.tables.rows, strict=True):
        if rows:
            _save(job, f"{index}.{table}", columns)
    _save(job, f"{index}.discs", part.discs._asdict())
    _save(job, f"{index}.unfinished", unfinished.pixels._asdict() | {"numbers": unfinished.numbers})
    _save(job, f"{index}.fragments", fragments._asdict() | {"counts": _counts(part)})


def _join(job: Job) -> None:
    """Write the objects on seams, row by row, and record where each tile's ids and rows start."""
    tiling, settings = _context(job)
    folder, mark = job.store.folder, f"{job.progress}/seams.json"
    if folder.exists(mark):
        return
    still_open, totals, reaches = Fragments.none(), np.zeros(3, np.int64), []
    for row, first in enumerate(range(0, len(tiling), tiling.across)):
        job.check_current()
        summaries = [_load(job, f"{index}.fragments") for index in range(first, first + tiling.across)]
        starts = np.cumsum([totals, *(columns.pop("counts") for columns in summaries)], 0)
        _save(job, f"starts-{row}", {"starts": starts})
        batches, still_open = join([still_open, *(Fragments(**columns) for columns in summaries)])
        totals, discs = starts[-1], []
        for batch in batches:
            part = finish_batch(batch, partial(_load_unfinished, job), settings, tiling[first].plane)
            for which in np.flatnonzero(part.tables.rows).tolist():
                _write_table(job, which, part.tables[which], totals)
            totals = totals + _counts(part)
            discs.append(part.discs)
        if len((blobs := Discs.joined(discs)).y):
            _save(job, f"seams-{row}.discs", blobs._asdict())
            reaches.append([row, float(blobs.y.min()), float(blobs.y.max())])
    for which in np.flatnonzero(totals[1:] == 0).tolist():  # so that even an empty table has its columns
        _write_table(job, which, empty_tables(settings)[which], totals)
    folder.write(mark, json.dumps(reaches).encode())


def _finish(job: Job, index: int) -> None:
    tiling, settings = _context(job)
    tile, (row, column) = tiling[index], divmod(index, tiling.across)
    before, after = _load(job, f"starts-{row}")["starts"][column : column + 2]
    for which in np.flatnonzero(after[1:] > before[1:]).tolist():
        _write_table(job, which, _load(job, f"{index}.{TABLES[which]}"), before)
    masks = paint(tile, _discs_near(job, tile), settings.max_radius)
    for pyramid, mask in zip(job.store.labels.values(), masks, strict=False):
        pyramid.write(0, tile, mask[None])


def _discs_near(job: Job, tile: Tile) -> list[tuple[Discs, int | None]]:
    tiling, settings = _context(job)
    margin = settings.max_radius
    parts = [(str(index), *divmod(index, tiling.across)) for row in tiling.near(tile, margin) for index in row]
    for row, top, bottom in json.loads(job.store.folder.read(f"{job.progress}/seams.json") or b"[]"):
        same_plane = row // tiling.down == tile.index // tiling.across // tiling.down
        if same_plane and top - margin < tile.rows.stop and bottom + margin >= tile.rows.start:
            parts.append((f"seams-{row}", row, tiling.across))
    return [
        (
            Discs(**_load(job, f"{name}.discs")),
            None if settings.curves else int(_load(job, f"starts-{row}")["starts"][position, 0]),
        )
        for name, row, position in parts
    ]


def _summarise(job: Job) -> dict[str, Any]:
    _, settings = _context(job)
    columns = ["measure"] + ["width"] * settings.painted + ["length"] * settings.curves
    count, length, histogram = 0, 0.0, np.zeros(len(_WIDTH_BINS) + 1, np.int64)
    for frame in read_parts(job.store, "curves" if settings.curves else "points", columns):
        count += len(frame)
        length += float(frame["length"].sum()) if settings.curves else 0
        if settings.painted:
            histogram += np.bincount(np.searchsorted(_WIDTH_BINS, frame["width"]), minlength=len(histogram))
    median = None
    if histogram.any():
        middle = np.searchsorted(np.cumsum(histogram), [(count + 1) // 2, count // 2 + 1])
        median = round(float(_WIDTH_BINS[middle.clip(0, len(_WIDTH_BINS) - 1)].mean()), 2)
    return {
        "objects": count,
        "total_length": round(length, 2) if settings.curves else None,
        "median_width": median,
    }
