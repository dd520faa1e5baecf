"""The objects' stages of a run, which keep their intermediate values in the store.

Tiles are traced side by side. Their seams are joined in bands of rows, and what those leave open, in a
tree. Each band then tabulates the objects that end in it, so that only a sum over the bands is serial.
"""

from functools import cache, partial

import numpy as np

from symfd_dask.objects.figures import Figures
from symfd_dask.objects.painting import Discs, paint
from symfd_dask.objects.pixels import Pixels
from symfd_dask.objects.seams import Bands, Closed, Fragments, Unfinished, batches_of_row, join
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.stages import Part, finish_batch, scan_tile
from symfd_dask.objects.tables import empty_tables, renumbered
from symfd_dask.pipeline.intermediate import load, save
from symfd_dask.pipeline.stages import Job, Stages
from symfd_dask.results.tables import TABLES, write_part
from symfd_dask.tiling import Tile, Tiling, Window, within

STAGES_VERSION = 2  # of the intermediate files; unfinished objects of another version are made anew


def extract_objects(stages: Stages) -> Figures:
    """Write the labels and tables."""
    tiling, _ = _context(stages.job)
    bands = Bands(tiling)
    stages.each("tracing", _trace_tile, len(tiling), tiling.describe)
    for level, count in enumerate(bands.nodes):
        stages.each(f"joining {level}", _join_seams, count, "band {}".format, level=level)
    stages.each("seams", _tabulate_seams, bands.nodes[0], "band {}".format)
    figures = stages.scheduler.call("numbering the objects", _number_objects, stages.shared)
    stages.each("objects", _store_objects, len(tiling), tiling.describe)
    stages.build_pyramids("labels")
    return figures


def _context(job: Job) -> tuple[Tiling, Settings]:
    assert job.settings
    return job.store.labels["centres"].tiling(0), job.settings


def _load_unfinished(job: Job, index: int) -> Unfinished:
    columns = load(job, f"{index}.unfinished")
    numbers = columns.pop("numbers")
    return Unfinished(Pixels(**columns), numbers)


def _save_tables(job: Job, name: str, part: Part) -> np.ndarray:
    """Returns the counts of (objects, rows of points, rows of curves)."""
    for table, columns, rows in zip(TABLES, part.tables, part.tables.rows, strict=True):
        if rows:
            save(job, f"{name}.{table}", columns)
    return np.array([part.tables.objects, *part.tables.rows])


def _trace_tile(job: Job, index: int) -> None:
    tiling, settings = _context(job)
    tile, maps = tiling[index], job.store.exact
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
    counts = _save_tables(job, str(index), part)
    save(job, f"{index}.discs", part.discs._asdict())
    if len(fragments.tiles):
        save(job, f"{index}.unfinished", unfinished.pixels._asdict() | {"numbers": unfinished.numbers})
    save(job, f"{index}.fragments", fragments._asdict())
    save(job, f"{index}.figures", Figures.of(part.tables, held["measure"].max())._asdict() | {"counts": counts})


def _join_seams(job: Job, index: int, level: int) -> None:
    tiling, _ = _context(job)
    below = Bands(tiling).below(level, index)
    names = (f"open-{level - 1}-{node}" if level else f"{node}.fragments" for node in below)
    closed, still_open = join([Fragments(**load(job, name)) for name in names], tiling)
    save(job, f"closed-{level}-{index}", closed._asdict())
    save(job, f"open-{level}-{index}", still_open._asdict())


def _tabulate_seams(job: Job, band: int) -> None:
    """Also lists the band's parts in the order of their ids: each row's tiles, and then its batches."""
    tiling, settings = _context(job)
    bands, counts, figures, reaches = Bands(tiling), {}, [], []
    closed = [Closed(**load(job, f"closed-{level}-{node}")) for level, node in bands.above(band)]
    for row in bands.rows(band):
        for index in range(row * tiling.across, (row + 1) * tiling.across):
            columns = load(job, f"{index}.figures")
            counts[str(index)] = columns.pop("counts")
            figures.append(Figures(**columns))
        discs = []
        for number, batch in enumerate(filter(len, batches_of_row(closed, row))):
            part = finish_batch(batch, partial(_load_unfinished, job), settings, tiling[index].plane)
            counts[f"seams-{row}-{number}"] = _save_tables(job, f"seams-{row}-{number}", part)
            figures.append(Figures.of(part.tables))
            discs.append(part.discs)
        if discs and len((blobs := Discs.joined(discs)).y):
            save(job, f"seams-{row}-0.discs", blobs._asdict())
            reaches.append([row, blobs.y.min(), blobs.y.max()])
    starts = np.cumsum([np.zeros(3, np.int64), *counts.values()], 0)
    save(job, f"starts-{band}", {"names": np.array(list(counts)), "starts": starts})
    summary = {"counts": starts[-1], "reaches": np.reshape(reaches, (-1, 3))}
    save(job, f"band-{band}", Figures.joined(figures)._asdict() | summary)


def _number_objects(job: Job) -> Figures:
    """Record where each band's ids and rows start, and which rows of pixels its blobs on seams reach."""
    job.check_current()
    tiling, settings = _context(job)
    starts, reaches, figures = [np.zeros(3, np.int64)], [], Figures.of(empty_tables(settings))
    for band in range(Bands(tiling).nodes[0]):
        columns = load(job, f"band-{band}")
        starts.append(starts[-1] + columns.pop("counts"))
        reaches.append(columns.pop("reaches"))
        figures = Figures.joined([figures, Figures(**columns)])
    save(job, "bands", {"starts": np.array(starts), "reaches": np.concatenate(reaches)})
    for which in np.flatnonzero(starts[-1][1:] == 0).tolist():  # so that even an empty table has its columns
        write_part(job.store.folder, TABLES[which], empty_tables(settings)[which], 0)
    return figures


def _store_objects(job: Job, index: int) -> None:
    """A tile's labels and tables. The first tile of a row also writes the tables of the row's seams."""
    tiling, settings = _context(job)
    tile, (row, column), bands = tiling[index], divmod(index, tiling.across), load(job, "bands")

    @cache
    def spans(band: int) -> dict[str, np.ndarray]:
        """For each part, the counts before and after it."""
        listed = load(job, f"starts-{band}")
        starts = listed["starts"] + bands["starts"][band]
        return {name: starts[at : at + 2] for at, name in enumerate(listed["names"].tolist())}

    band_of = Bands(tiling).band_of
    for name, (before, after) in spans(band_of(row)).items():
        if name == str(index) or (not column and name.startswith(f"seams-{row}-")):
            for which in np.flatnonzero(after[1:] > before[1:]).tolist():
                columns = renumbered(load(job, f"{name}.{TABLES[which]}"), before[0])
                write_part(job.store.folder, TABLES[which], columns, int(before[1 + which]))
    groups = [
        (Discs(**load(job, f"{name}.discs")), None if settings.curves else int(spans(band_of(at))[name][0, 0]))
        for name, at in _parts_near(tiling, tile, settings.max_radius, bands["reaches"])
    ]
    for pyramid, mask in zip(job.store.labels.values(), paint(tile, groups, settings.max_radius), strict=False):
        pyramid.write(0, tile, mask[None])


def _parts_near(tiling: Tiling, tile: Tile, margin: int, reaches: np.ndarray) -> list[tuple[str, int]]:
    """The name and row of each part whose discs may touch a tile."""
    rows, tops, bottoms = reaches.T
    same_plane = rows // tiling.down == tile.index // tiling.across // tiling.down
    seams = rows[same_plane & (tops - margin < tile.rows.stop) & (bottoms + margin >= tile.rows.start)].astype(int)
    tiles = [(str(index), index // tiling.across) for row in tiling.near(tile, margin) for index in row]
    return tiles + [(f"seams-{row}-0", row) for row in seams.tolist()]
