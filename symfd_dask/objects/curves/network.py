"""The steps that follow fibres and networks, band by band.

Fibres and networks are numbered by what closes them: one of a band's rectangles, the band, or a node of the tree.
"""

from functools import lru_cache, partial

import numpy as np

from symfd_dask.objects.components import Members, connect
from symfd_dask.objects.curves.following import UNLINKED
from symfd_dask.objects.curves.geometry import geometry_of, reach
from symfd_dask.objects.curves.sorting import BAND_SHIFT, END_BYTES, ends_at_once, rectangles_of
from symfd_dask.objects.curves.tables import LENGTH, extremes, nodes_table
from symfd_dask.objects.numbering import CURVES, Numbering
from symfd_dask.objects.pixels import END_KIND, JUNCTION_KIND, LOOP_KIND, STRIDES
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, renumbered, taken
from symfd_dask.tiling import FAN_IN

_SETS = ("fibre", "network")
_FIBRES, _NETWORKS, _NODES = range(3)  # what a node of the tree has counts of
_NO_NODE = _NO_FIBRE = -1
# Curves' ends to a pixel that are planned for, by the number of axes: over ten times those of dense tissue.
_DENSITIES = {2: 1 / 32, 3: 1 / 2000}
_FINE_WIDTH = 5  # wider lines have fewer
_NAMES_APART = 100_000
_Joinable = tuple[Members, np.ndarray | None]  # with the pairs that are known to belong together
_GAINED = ("fibre", "network", "start_node", "end_node", "start_next", "end_next")  # by the curves


def following_steps(extractor: Extractor) -> list[Step]:
    """They start from the ends that a `Sender` has sorted."""
    settings, bands = extractor.settings, extractor.bands
    density = _DENSITIES[settings.dimensions] * min(_FINE_WIDTH / settings.typical_width, 1)
    most = int(END_BYTES * ends_at_once(extractor.tiling, settings, density))
    steps = [Step("fibres 0", follow_fibres, len(bands), reserved=most)]
    for level, count in list(enumerate(bands.nodes))[1:]:
        steps.append(Step(f"fibres {level}", partial(join_fibres, level), count, quick=count <= FAN_IN))
    return steps


def follow_fibres(workspace: Workspace, band: int) -> None:
    still_open, counts, names = [], [], []
    for number, rectangle in enumerate(rectangles_of(workspace, band)):
        with workspace.reserving(END_BYTES * rectangle.ends):
            members, columns, nodes = _follow(*rectangle.load(workspace, band), workspace)
        closed, rising = _connect(workspace, f"0-{band}-{number}", members, columns)
        workspace.save(f"rectangle-{band}-{number}", columns)
        workspace.save(f"nodes-{band}-{number}", nodes)
        still_open.append(rising)
        counts.append([*closed, len(nodes["end"])])
        names += [(number, *span) for span in _spans(columns["name"])]
        del members, columns, nodes  # before the next are loaded
    _close(workspace, 0, band, still_open, counts, {"names": np.array(names, np.int64).reshape(-1, 3)})


def _spans(names: np.ndarray) -> list[tuple[int, int]]:
    """The first and last of each cluster of ascending names, which tell what curves a rectangle has ends of."""
    clusters = np.split(names, np.flatnonzero(np.diff(names) > _NAMES_APART) + 1)
    return [(cluster[0], cluster[-1]) for cluster in clusters if len(cluster)]


def _follow(ends: Columns, inside: np.ndarray, workspace: Workspace) -> tuple[list[_Joinable], Columns, Columns]:
    """Link the ends `inside`. Returns them as members of fibres and networks, their columns, and the nodes."""
    settings, sums = workspace.settings, ends.pop("sums")
    names, loops = ends["name"], ends["kind"] == LOOP_KIND
    geometry, extent, [others] = geometry_of(settings), workspace.tiling.extent, np.nonzero(~loops)
    positions = np.column_stack([ends[axis] for axis in settings.axes]).astype(np.int64)
    own_keys = positions[inside] @ STRIDES[settings.dimensions]
    positions[:, 0] += ends["plane"] * (extent[0] + reach(settings))  # planes lie far apart
    at_junction = ends["kind"][others] == JUNCTION_KIND
    found = geometry.link_ends(names[others], positions[others], at_junction, ends["traits"][others], settings)
    partners = np.arange(len(names))  # an end without one is its own
    partners[others[found != UNLINKED]] = others[found[found != UNLINKED]]

    partners, ends = partners[inside], taken(ends, inside)
    linked, members = partners != inside, np.arange(len(inside))
    keys = np.concatenate([
        np.column_stack([members, names[inside] & ~1]),
        np.column_stack([members, names[np.minimum(inside, partners)] | 1 << 62])[linked],
    ])  # fmt: skip
    places = positions @ np.cumprod([1, *extent[:0:-1]])[::-1]
    node_of, firsts, nodes = _nodes(ends, places[inside], places[inside] != places[partners])
    fibres = Members(
        geometry.with_links(sums, positions[partners] - positions[inside], settings),
        extremes(ends["plane"], own_keys, ~linked & ~loops[inside]),
        keys,
    )
    networks = Members(np.empty((len(inside), 0)), np.empty((len(inside), 0), np.int64), keys)
    at_nodes = members[node_of != _NO_NODE]
    together = np.column_stack([at_nodes, firsts[node_of[at_nodes]]])
    columns = {"name": names[inside], "partner": np.where(linked, names[partners], UNLINKED), "node": node_of}
    return [(fibres, None), (networks, together)], columns, nodes | {"end": firsts}


def _nodes(ends: Columns, places: np.ndarray, bridged: np.ndarray) -> tuple[np.ndarray, np.ndarray, Columns]:
    """(each end's node, each node's first end, the nodes)."""
    [real] = np.nonzero(ends["kind"] != LOOP_KIND)
    _, firsts, inverse, degrees = np.unique(places[real], True, True, True)
    node_of, firsts = np.full(len(places), _NO_NODE), real[firsts]
    node_of[real] = inverse
    nodes = {name: ends[name][firsts] for name in ("plane", "z", "y", "x", "kind", "cut") if name in ends}
    free = nodes["kind"] == END_KIND  # a curve of one pixel has both ends there
    return node_of, firsts, nodes | {"degree": np.where(free, 1, degrees), "bridged": free & bridged[firsts]}


def join_fibres(level: int, workspace: Workspace, node: int) -> None:
    below = [workspace.load(f"rising-{level - 1}-{child}") for child in workspace.bands.below(level, node)]
    children = [
        [Members(*(child[f"{kind} {field}"] for field in Members._fields)) for kind in _SETS] for child in below
    ]
    _close(workspace, level, node, children, [], {})


def _connect(
    workspace: Workspace, name: str, members: list[_Joinable], columns: Columns
) -> tuple[list[int], list[Members]]:
    """Note each member's fibre and network in `columns`, and save the closed fibres.

    Returns how many of each kind are closed, and what is open.
    """
    counts, rising = [], []
    for kind, group in zip(_SETS, members, strict=True):
        columns[kind], closed, still_open = connect(*group)
        if kind == "fibre" and workspace.settings.clean:
            columns[kind], closed = _without_short(columns[kind], closed, workspace.settings.min_length)
        counts.append(len(closed.sums))
        rising.append(still_open)
        if kind == "fibre" and len(closed.sums):
            workspace.save(f"fibres-{name}", closed._asdict())
    return counts, rising


def _without_short(fibres: np.ndarray, closed: Members, min_length: float) -> tuple[np.ndarray, Members]:
    """Each member's fibre and the closed ones, renumbered. A short link between two junctions is in no fibre."""
    long = np.ones(max(fibres.max(initial=-1) + 1, len(closed.sums)), bool)
    long[: len(closed.sums)] = kept = closed.sums[:, LENGTH] >= min_length
    numbers = np.where(long, np.cumsum(long) - 1, _NO_FIBRE)
    return numbers[fibres], closed._replace(sums=closed.sums[kept], least=closed.least[kept])


def _close(
    workspace: Workspace,
    level: int,
    node: int,
    children: list[list[Members]],
    counts: list[list[int]],
    columns: Columns,
) -> None:
    """Join what some children or rectangles have left open. `counts` are of what each rectangle has closed."""
    by_kind = list(zip(*(children or [_no_members(workspace.settings)]), strict=True))
    for kind, group in zip(_SETS, by_kind, strict=True):
        columns[f"{kind} starts"] = np.cumsum([0, *(len(child.sums) for child in group)])
    joined: list[_Joinable] = [(Members.joined(list(group)), None) for group in by_kind]
    closed, rising = _connect(workspace, f"{level}-{node}-{len(counts)}", joined, columns)
    columns["before"] = np.cumsum([[0, 0, 0], *counts, [*closed, 0]], 0)
    workspace.save(f"sets-{level}-{node}", columns)
    workspace.save(
        f"rising-{level}-{node}",
        {
            f"{kind} {field}": values
            for kind, group in zip(_SETS, rising, strict=True)
            for field, values in group._asdict().items()
        },
    )
    workspace.save(f"counts-{level}-{node}", {"counts": columns["before"][-1]})


def _no_members(settings: Settings) -> list[Members]:
    none = np.empty(0, np.int64)
    fibres = Members(
        np.empty((0, geometry_of(settings).sum_count(settings))), none.reshape(0, 3), none.reshape(0, 2)
    )
    return [fibres, Members(np.empty((0, 0)), none.reshape(0, 0), none.reshape(0, 2))]


def number_networks(workspace: Workspace) -> dict[str, int]:
    """Save the counts before each node of the tree, and after each level. Returns the rows of two tables."""
    starts, before = {}, np.zeros(3, np.int64)
    for level, count in enumerate(workspace.bands.nodes):
        counts = (workspace.load(f"counts-{level}-{node}")["counts"] for node in range(count))
        starts[f"level {level}"] = np.cumsum([before, *counts], 0)
        before = starts[f"level {level}"][-1]
    workspace.save("network-starts", starts)
    return {"fibres": before[_FIBRES], "nodes": before[_NODES]}


class _Ids:
    """The final ids, of what each band knows by its own numbers."""

    def __init__(self, workspace: Workspace, numbering: Numbering) -> None:
        self._bands = workspace.bands
        self._starts = workspace.load("network-starts")
        self._curves = numbering.starts[:, CURVES]
        self.sets = lru_cache(8)(lambda level, node: workspace.load(f"sets-{level}-{node}"))
        self.rectangle = lru_cache(8)(lambda band, number: workspace.load(f"rectangle-{band}-{number}"))

    def span(self, level: int, node: int, of: int) -> tuple[int, int]:
        before, after = self._starts[f"level {level}"][node : node + 2, of].tolist()
        return before, after

    def filled(self, level: int, node: int, of: int) -> list[tuple[int, int]]:
        """Which of a node's rectangles, or its own join, have some; each with the id before them."""
        before = self.span(level, node, of)[0] + self.sets(level, node)["before"][:, of]
        return [(number, int(before[number])) for number in np.flatnonzero(np.diff(before)).tolist()]

    def of_sets(self, band: int, number: int, ends: np.ndarray, of: int) -> np.ndarray:
        """The fibre or network of some ends of one of a band's rectangles."""
        sets = self.rectangle(band, number)[_SETS[of]][ends]
        before, after = self.span(0, band, of)[0] + self.sets(0, band)["before"][number : number + 2, of]
        ids, rising, child = np.where(sets == _NO_FIBRE, 0, before + 1 + sets), np.arange(len(ends)), number
        for level, node in self._bands.above(band):
            is_open, joined = sets >= after - before, self.sets(level, node)
            rising, members = rising[is_open], sets[is_open] - (after - before)
            first = self._bands.below(level, node).start if level else 0
            sets = joined[_SETS[of]][members + joined[f"{_SETS[of]} starts"][child - first]]
            before, after = self.span(level, node, of)[0] + joined["before"][-2:, of]
            ids[rising], child = np.where(sets == _NO_FIBRE, 0, before + 1 + sets), node
        return ids

    def of_ends(self, homes: list[int], first: int, stop: int) -> np.ndarray:
        """The fibre, network, node and next curve of the ends with some consecutive names."""
        found = np.zeros((4, stop - first), np.int64)
        for home in homes:
            spans, before = self.sets(0, home)["names"], self.sets(0, home)["before"][:, _NODES]
            for number in np.unique(spans[(spans[:, 1] < stop) & (spans[:, 2] >= first), 0]).tolist():
                there = self.rectangle(home, number)
                ends = np.arange(*np.searchsorted(there["name"], [first, stop]))
                nodes = there["node"][ends]
                found[:, there["name"][ends] - first] = (
                    self.of_sets(home, number, ends, _FIBRES),
                    self.of_sets(home, number, ends, _NETWORKS),
                    np.where(nodes == _NO_NODE, 0, self.span(0, home, _NODES)[0] + before[number] + 1 + nodes),
                    self.of_curves(there["partner"][ends]),
                )
        return found

    def of_curves(self, ends: np.ndarray) -> np.ndarray:
        """The id of each end's curve, negative for its last end; 0 for no end."""
        numbers = ends % (1 << BAND_SHIFT) // 2
        ids = self._curves[ends >> BAND_SHIFT] + 1 + numbers
        return np.where(ends == UNLINKED, 0, np.where(ends % 2, -ids, ids))


def store_curves(workspace: Workspace, band: int) -> None:
    """A band's curves and nodes, and the fibres of the tree's nodes that start with it."""
    settings, shape, numbering = workspace.settings, workspace.tiling.shape, Numbering(workspace)
    ids, homes = _Ids(workspace, numbering), workspace.load(f"homes-{band}")["bands"].tolist()
    for name, span in numbering.spans(band).items():
        before, after = span
        if after[CURVES] > before[CURVES]:
            first, stop = (band << BAND_SHIFT) + 2 * (span[:, CURVES] - numbering.starts[band, CURVES])
            fibre, network, node, following = ids.of_ends(homes, first, stop)
            values = fibre[::2], network[::2], node[::2], node[1::2], following[::2], following[1::2]
            gained = {column: ids_of_ends.copy() for column, ids_of_ends in zip(_GAINED, values, strict=True)}
            curves = renumbered(workspace.load(f"{name}.curves"), before[CURVES]) | gained
            workspace.write_table("curves", curves, int(before[CURVES]))
    for number, first in ids.filled(0, band, _NODES):
        table = workspace.load(f"nodes-{band}-{number}")
        table["network"] = ids.of_sets(band, number, table["end"], _NETWORKS)
        workspace.write_table("nodes", nodes_table(table, first, shape, settings), first)
    for level, parent in workspace.bands.starting_with(band):
        for number, first in ids.filled(level, parent, _FIBRES):
            closed = Members(**workspace.load(f"fibres-{level}-{parent}-{number}"))
            workspace.write_table(
                "fibres", geometry_of(settings).fibres_table(closed, first, shape, settings), first
            )


def empty_tables(settings: Settings) -> dict[str, Columns]:
    geometry, none = geometry_of(settings), np.empty(0, np.int64)
    (points, curves), shape = geometry.no_curves(settings), (1,) * (len(settings.plane_axes) + settings.dimensions)
    types = dict.fromkeys(settings.axes, np.int32) | {"kind": np.int8, "bridged": bool, "cut": bool}
    nodes = {name: none.astype(types.get(name, np.int64)) for name in (*types, "plane", "degree", "network")}
    return {
        "points": points,
        "curves": curves | dict.fromkeys(_GAINED, none),
        "fibres": geometry.fibres_table(_no_members(settings)[_FIBRES], 0, shape, settings),
        "nodes": nodes_table(nodes, 0, shape, settings),
    }
