"""The steps from maps to objects, which a run and `extract` share.

Tiles are traced side by side. Their seams are joined in bands of rows, and what those leave open, in a
tree. Each band then tabulates the objects that end in it, so that only a sum over the bands is serial.
"""

from contextlib import ExitStack
from functools import partial

import numpy as np

from symfd_dask.objects import hysteresis
from symfd_dask.objects.curves import Columns
from symfd_dask.objects.figures import Figures
from symfd_dask.objects.network import steps as network
from symfd_dask.objects.network.sorting import Sender
from symfd_dask.objects.outlines import steps as outlines
from symfd_dask.objects.painting import Discs, paint
from symfd_dask.objects.parts import (
    OBJECTS,
    POINTS,
    Numbering,
    announce_seams,
    list_parts,
    number_parts,
    seams_near,
    tiles_near,
)
from symfd_dask.objects.pixels import Pixels
from symfd_dask.objects.scanning import Part, finish_batch, scan_tile
from symfd_dask.objects.seams import Bands, Closed, Fragments, Unfinished, batches_of_row, join
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import empty_tables, joined_columns, renumbered
from symfd_dask.objects.workspace import Step, Workspace
from symfd_dask.tiling import Tiling, Window, within

VERSION = 4  # of what the steps save; unfinished objects of another version are made anew
_PIXEL_BYTES = 400  # for each one above the threshold, while a tile of thin lines is traced


def all_steps(tiling: Tiling, settings: Settings) -> list[Step]:
    nodes, tiles = Bands(tiling).nodes, len(tiling)

    def joins(stage: str, prefix: str) -> list[Step]:
        return [
            Step(f"{stage} {level}", join_seams, count, options=(level, prefix))
            for level, count in enumerate(nodes)
        ]

    steps = []
    if settings.seed_threshold is not None:
        steps += [Step("seeds", hysteresis.find_seeds, tiles, by_tile=True), *joins("seeds", hysteresis.PREFIX)]
        steps += [Step("hysteresis", hysteresis.keep_seeded, nodes[0])]
    steps += [Step("tracing", trace_tile, tiles, by_tile=True), *joins("joining", "")]
    steps += [Step("seams", tabulate_seams, nodes[0])]
    if settings.curves:
        steps += [Step("fibres 0", network.follow_fibres, nodes[0])]
        steps += [
            Step(f"fibres {level}", network.join_fibres, nodes[level], options=(level,))
            for level in range(1, len(nodes))
        ]
    if settings.outlines:
        steps += [Step("outlines", outlines.outline_tile, tiles, by_tile=True)]
        steps += [Step("counting", outlines.count_outlines, nodes[0])]
    steps += [Step("numbering", number_objects, 1)]
    if settings.curves:
        steps += [Step("curves", network.store_curves, nodes[0])]
    return [*steps, Step("objects", outlines.store_outlines if settings.outlines else store_objects, tiles, True)]


def empty_columns(settings: Settings) -> dict[str, Columns]:
    """Each table, with no rows."""
    points = outlines.empty_points(settings) if settings.outlines else empty_tables(settings).points
    return {"points": points} | network.empty_columns(settings)


def _save_tables(workspace: Workspace, name: str, part: Part) -> np.ndarray:
    """Returns the part's counts."""
    for table, columns, rows in zip(("points", "curves"), part.tables[:2], part.tables.rows, strict=True):
        if rows and not workspace.settings.outlines:
            workspace.save(f"{name}.{table}", columns)
    return np.array([part.tables.objects, *part.tables.rows])


def _marks(settings: Settings, part: Part) -> Columns:
    """What the tiles nearby need: the blobs to outline, or else the discs to paint."""
    return outlines.seeds_of(part.tables.points) if settings.outlines else part.discs._asdict()


def trace_tile(workspace: Workspace, index: int) -> None:
    settings, tile, held = workspace.settings, workspace.tiling[index], dict[str, np.ndarray]()

    def read_mask(window: Window) -> np.ndarray:
        if settings.seed_threshold is not None:
            held["measure"] = read_map("measure")
            mask = hysteresis.read_kept(workspace, tile, window)
        else:
            measure = workspace.read_map("measure", tile.plane, window)
            held["measure"], mask = measure[within(tile.window, window)], measure > settings.threshold
        reserved.close()  # that for a narrower margin
        if settings.curves:
            reserved.enter_context(workspace.reserving(_PIXEL_BYTES * int(np.count_nonzero(mask))))
        return mask

    def read_map(name: str) -> np.ndarray:
        return held[name] if name in held else workspace.read_map(name, tile.plane, tile.window)

    with ExitStack() as reserved:
        part, unfinished, fragments = scan_tile(workspace.tiling, tile, settings, read_mask, read_map)
        counts = _save_tables(workspace, str(index), part)
        workspace.save(f"{index}.marks", _marks(settings, part))
        if len(fragments.tiles):
            workspace.save(f"{index}.unfinished", unfinished.pixels._asdict() | {"numbers": unfinished.numbers})
        workspace.save(f"{index}.fragments", fragments._asdict())
        figures = Figures.of(part.tables, held["measure"].max())
        workspace.save(f"{index}.figures", figures._asdict() | {"counts": counts} | part.tables.ends)


def join_seams(workspace: Workspace, index: int, level: int, prefix: str) -> None:
    below = workspace.bands.below(level, index)
    names = (f"open-{level - 1}-{node}" if level else f"{node}.fragments" for node in below)
    closed, still_open = join([Fragments(**workspace.load(prefix + name)) for name in names], workspace.tiling)
    workspace.save(f"{prefix}closed-{level}-{index}", closed._asdict())
    workspace.save(f"{prefix}open-{level}-{index}", still_open._asdict())


def _load_unfinished(workspace: Workspace, index: int) -> Unfinished:
    columns = workspace.load(f"{index}.unfinished")
    numbers = columns.pop("numbers")
    return Unfinished(Pixels(**columns), numbers)


def tabulate_seams(workspace: Workspace, band: int) -> None:
    """Also lists the band's parts, and sends their curves' ends to the bands in which they lie."""
    tiling, settings, counts, figures = workspace.tiling, workspace.settings, {}, []
    sender = Sender(workspace, band) if settings.curves else None
    closed = [Closed(**workspace.load(f"closed-{level}-{node}")) for level, node in workspace.bands.above(band)]
    for row in workspace.bands.rows(band):
        for index in range(row * tiling.across, (row + 1) * tiling.across):
            columns = workspace.load(f"{index}.figures")
            counts[str(index)] = columns.pop("counts").copy()  # a view would hold the whole file
            figures.append(Figures(*(columns.pop(field).copy() for field in Figures._fields)))
            if sender:
                sender.add(row, columns)
        marks = []
        for number, batch in enumerate(filter(len, batches_of_row(closed, row))):
            part = finish_batch(batch, partial(_load_unfinished, workspace), settings, tiling[index].plane)
            counts[f"seams-{row}-{number}"] = _save_tables(workspace, f"seams-{row}-{number}", part)
            figures.append(Figures.of(part.tables))
            if sender:
                sender.add(row, part.tables.ends)
            marks.append(_marks(settings, part))
        if marks and len((blobs := joined_columns(marks))["y"]):
            workspace.save(f"seams-{row}-0.marks", blobs)
            margin = outlines.seed_margin(settings) if settings.outlines else settings.max_radius
            announce_seams(workspace, row, blobs["y"], margin)
    if sender:
        sender.close()
    if not settings.outlines:
        list_parts(workspace, band, counts, figures)


def number_objects(workspace: Workspace, _: int) -> None:
    starts, figures = number_parts(workspace)
    before = {"parts": starts} | (network.number_networks(workspace) if workspace.settings.curves else {})
    workspace.save("starts", before)
    rows = {"points": starts[-1, POINTS]} | network.count_rows(before)
    workspace.save("totals", figures._asdict() | {table: np.array(count) for table, count in rows.items()})
    if not all(rows.values()):  # even an empty table has its columns
        for table, columns in empty_columns(workspace.settings).items():
            if not rows[table]:
                workspace.write_table(table, columns, 0)


def store_objects(workspace: Workspace, index: int) -> None:
    """A tile's points and labels. The last tile of a row also writes the points of the row's seams."""
    numbering, (row, column) = Numbering(workspace), divmod(index, workspace.tiling.across)
    last = column == workspace.tiling.across - 1
    for name, (before, after) in numbering.spans(workspace.bands.band_of(row)).items():
        if (name == str(index) or (last and name.startswith(f"seams-{row}-"))) and after[POINTS] > before[POINTS]:
            points = renumbered(workspace.load(f"{name}.points"), before[OBJECTS])
            workspace.write_table("points", points, int(before[POINTS]))
    paint_labels(workspace, index, None if workspace.settings.curves else numbering)


def paint_labels(workspace: Workspace, index: int, numbering: Numbering | None = None) -> None:
    """Curves are painted without their ids, and so need nothing but the tracing of the tiles nearby."""
    settings, tile = workspace.settings, workspace.tiling[index]
    near = tiles_near(workspace, tile, settings.max_radius) + (seams_near(workspace, tile) if numbering else [])
    groups = [
        (
            Discs(**workspace.load(f"{name}.marks")),
            int(numbering.before(name, row)[OBJECTS]) if numbering else None,
        )
        for name, row in near
    ]
    for name, pixels in zip(settings.labels, paint(tile, groups, settings.max_radius), strict=False):
        workspace.write_labels(name, tile, pixels)
