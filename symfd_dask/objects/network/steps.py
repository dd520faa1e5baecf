"""The steps that follow fibres and networks, band by band.

An end is named `band << 40 | number`, after the band that holds its curve's row of the table, and is sent to
every band near which it lies. Fibres and networks are numbered by the node of the tree that closes them.
"""

from functools import lru_cache

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.objects.network.components import Members, connect
from symfd_dask.objects.network.ends import mean_columns
from symfd_dask.objects.network.following import UNLINKED, link_ends, reach
from symfd_dask.objects.network.tables import MEANS, extremes, fibres_table, nodes_table, with_links
from symfd_dask.objects.parts import CURVES, OBJECTS, Numbering
from symfd_dask.objects.pixels import END_KIND, JUNCTION_KIND, LOOP_KIND, ROW
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import empty_tables, joined_columns, renumbered, taken
from symfd_dask.objects.workspace import Workspace

_BAND_SHIFT = 40
_SETS = ("fibre", "network")
_FIBRES, _NETWORKS, _NODES = range(3)  # what a node of the tree has counts of
_NO_NODE = -1
_GAINED = ("fibre", "network", "start_node", "end_node", "start_next", "end_next")  # by the curves


def send_ends(workspace: Workspace, band: int, parts: list[tuple[int, Columns]]) -> None:
    """`parts` has the row of tiles, and the ends, of each of the band's parts."""
    tiling, bands, margin = workspace.tiling, workspace.bands, reach(workspace.settings)
    ends = joined_columns([own | {"plane": np.full(len(own["y"]), row // tiling.down)} for row, own in parts])
    ends["name"] = np.arange(len(ends["y"])) + (band << _BAND_SHIFT)
    first, ends["band"], last = (
        bands.band_of(ends["plane"] * tiling.down + ((ends["y"] + shift) // tiling.side).clip(0, tiling.down - 1))
        for shift in (-margin, 0, margin)
    )
    homes = np.flatnonzero(np.bincount(ends["band"]))
    workspace.save(f"homes-{band}", {"bands": homes})
    for other in range(first.min(initial=band), last.max(initial=band) + 1):
        near = np.flatnonzero((first <= other) & (other <= last))
        if len(near) or other == band:
            workspace.save(f"ends-{other}/{band}", taken(ends, near))


def follow_fibres(workspace: Workspace, band: int) -> None:
    settings, senders = workspace.settings, sorted(map(int, workspace.names(f"ends-{band}")))
    ends = joined_columns([workspace.load(f"ends-{band}/{sender}") for sender in senders])
    names, loops = ends["name"], ends["kind"] == LOOP_KIND
    ys = ends["y"] + ends["plane"] * (workspace.tiling.shape[-2] + reach(settings))  # planes lie far apart
    xs, [others] = ends["x"].astype(np.int64), np.nonzero(~loops)
    found = link_ends(
        names[others],
        ys[others],
        xs[others],
        ends["kind"][others] == JUNCTION_KIND,
        ends["traits"][others],
        settings,
    )
    partners = np.arange(len(names))  # an end without one is its own
    partners[others[found != UNLINKED]] = others[found[found != UNLINKED]]

    own = np.flatnonzero(ends["band"] == band)
    partners, ends = partners[own], taken(ends, own)
    linked, members = partners != own, np.arange(len(own))
    keys = np.concatenate([
        np.column_stack([members, names[own] & ~1]),
        np.column_stack([members, names[np.minimum(own, partners)] | 1 << 62])[linked],
    ])  # fmt: skip
    places = ys * ROW + xs
    node_of, firsts, nodes = _nodes(ends, places[own], places[own] != places[partners])
    fibres = Members(
        with_links(ends["sums"], ys[partners] - ys[own], xs[partners] - xs[own], settings),
        extremes(ends["plane"], ends["y"], ends["x"], ~linked & ~loops[own]),
        keys,
    )
    networks = Members(np.empty((len(own), 0)), np.empty((len(own), 0), np.int64), keys)
    at_nodes = members[node_of != _NO_NODE]
    together = np.column_stack([at_nodes, firsts[node_of[at_nodes]]])
    columns = {"name": names[own], "partner": np.where(linked, names[partners], UNLINKED), "node": node_of}
    _close(workspace, 0, band, [(fibres, None), (networks, together)], columns, len(firsts))
    workspace.save(f"nodes-{band}", nodes | {"end": firsts})


def _nodes(ends: Columns, places: np.ndarray, bridged: np.ndarray) -> tuple[np.ndarray, np.ndarray, Columns]:
    """(each end's node, each node's first end, the nodes)."""
    [real] = np.nonzero(ends["kind"] != LOOP_KIND)
    _, firsts, inverse, degrees = np.unique(places[real], True, True, True)
    node_of, firsts = np.full(len(places), _NO_NODE), real[firsts]
    node_of[real] = inverse
    nodes = {name: ends[name][firsts] for name in ("plane", "y", "x", "kind")}
    free = nodes["kind"] == END_KIND  # a curve of one pixel has both ends there
    return node_of, firsts, nodes | {"degree": np.where(free, 1, degrees), "bridged": free & bridged[firsts]}


def join_fibres(workspace: Workspace, node: int, level: int) -> None:
    below = [workspace.load(f"rising-{level - 1}-{child}") for child in workspace.bands.below(level, node)]
    parts = [[Members(*(own[f"{kind} {field}"] for field in Members._fields)) for own in below] for kind in _SETS]
    starts = {
        f"{kind} starts": np.cumsum([0, *(len(part.sums) for part in own)])
        for kind, own in zip(_SETS, parts, strict=True)
    }
    _close(workspace, level, node, [(Members.joined(own), None) for own in parts], starts, 0)


def _close(
    workspace: Workspace,
    level: int,
    node: int,
    members: list[tuple[Members, np.ndarray | None]],
    columns: Columns,
    nodes: int,
) -> None:
    """Save each member's fibre and network with some other columns, the closed fibres, and what is open."""
    rising, counts = dict[str, np.ndarray](), []
    for kind, own in zip(_SETS, members, strict=True):
        columns[kind], closed, still_open = connect(*own)
        rising |= {f"{kind} {field}": values for field, values in still_open._asdict().items()}
        counts.append(len(closed.sums))
        if kind == "fibre":
            workspace.save(f"fibres-{level}-{node}", closed._asdict())
    workspace.save(f"sets-{level}-{node}", columns)
    workspace.save(f"rising-{level}-{node}", rising)
    workspace.save(f"counts-{level}-{node}", {"counts": np.array([*counts, nodes])})


def number_networks(workspace: Workspace) -> Columns:
    """For each level of the tree, the counts before each node and after the last."""
    starts, before = {}, np.zeros(3, np.int64)
    for level, count in enumerate(workspace.bands.nodes):
        counts = (workspace.load(f"counts-{level}-{node}")["counts"] for node in range(count))
        starts[f"level {level}"] = np.cumsum([before, *counts], 0)
        before = starts[f"level {level}"][-1]
    return starts | {"sets": before}


def count_rows(starts: Columns) -> dict[str, int]:
    sets = starts.get("sets", np.zeros(3, int))
    return {"curves": starts["parts"][-1, CURVES], "fibres": sets[_FIBRES], "nodes": sets[_NODES]}


class _Ids:
    """The final ids, of what each band knows by its own numbers."""

    def __init__(self, workspace: Workspace, numbering: Numbering) -> None:
        self._bands, self._starts = workspace.bands, numbering.starts
        self.sets = lru_cache(8)(lambda level, node: workspace.load(f"sets-{level}-{node}"))

    def span(self, level: int, node: int, of: int) -> tuple[int, int]:
        before, after = self._starts[f"level {level}"][node : node + 2, of].tolist()
        return before, after

    def of_sets(self, band: int, ends: np.ndarray, of: int) -> np.ndarray:
        """The fibre or network of some of a band's ends."""
        ids, rising, members, child = np.zeros(len(ends), np.int64), np.arange(len(ends)), ends, band
        for level, node in self._bands.above(band):
            own, (before, after) = self.sets(level, node), self.span(level, node, of)
            if level:
                members = members + own[f"{_SETS[of]} starts"][child - self._bands.below(level, node).start]
            sets = own[_SETS[of]][members]
            closed = sets < after - before
            ids[rising[closed]] = before + 1 + sets[closed]
            rising, members, child = rising[~closed], sets[~closed] - (after - before), node
        return ids

    def of_curves(self, ends: np.ndarray) -> np.ndarray:
        """The id of each end's curve, negative for its last end; 0 for no end."""
        numbers = ends % (1 << _BAND_SHIFT) // 2
        ids = self._starts["parts"][ends >> _BAND_SHIFT, OBJECTS] + 1 + numbers
        return np.where(ends == UNLINKED, 0, np.where(ends % 2, -ids, ids))


def store_curves(workspace: Workspace, band: int) -> None:
    """A band's curves and nodes, and the fibres of the tree's nodes that start with it."""
    settings, shape, numbering = workspace.settings, workspace.tiling.shape, Numbering(workspace)
    ids, (first, last) = _Ids(workspace, numbering), numbering.starts["parts"][band : band + 2, CURVES]
    fibre, network, node, following = np.zeros((4, 2 * (last - first)), np.int64)
    for home in workspace.load(f"homes-{band}")["bands"].tolist():
        there = ids.sets(0, home)
        ends = np.arange(*np.searchsorted(there["name"], np.array([band, band + 1]) << _BAND_SHIFT))
        own, nodes = there["name"][ends] - (band << _BAND_SHIFT), there["node"][ends]
        fibre[own], network[own] = (ids.of_sets(home, ends, of) for of in (_FIBRES, _NETWORKS))
        node[own] = np.where(nodes == _NO_NODE, 0, ids.span(0, home, _NODES)[0] + 1 + nodes)
        following[own] = ids.of_curves(there["partner"][ends])
    values = fibre[::2], network[::2], node[::2], node[1::2], following[::2], following[1::2]
    for name, (before, after) in numbering.spans(band).items():
        if after[CURVES] > before[CURVES]:
            rows = slice(before[CURVES] - first, after[CURVES] - first)
            gained = {column: all_rows[rows].copy() for column, all_rows in zip(_GAINED, values, strict=True)}
            curves = renumbered(workspace.load(f"{name}.curves"), before[OBJECTS]) | gained
            workspace.write_table("curves", curves, int(before[CURVES]))

    table, before = workspace.load(f"nodes-{band}"), ids.span(0, band, _NODES)[0]
    if len(table["end"]):
        table["network"] = ids.of_sets(band, table["end"], _NETWORKS)
        workspace.write_table("nodes", nodes_table(table, before, shape, settings), before)
    for level, parent in workspace.bands.starting_with(band):
        before, after = ids.span(level, parent, _FIBRES)
        if after > before:
            closed, means = Members(**workspace.load(f"fibres-{level}-{parent}")), _means(settings)
            workspace.write_table("fibres", fibres_table(closed, before, means, shape, settings), before)


def _means(settings: Settings) -> list[str]:
    return mean_columns(empty_tables(settings).curves)


def empty_columns(settings: Settings) -> dict[str, Columns]:
    none, shape, means = np.empty(0, np.int64), (1,) * (len(settings.plane_axes) + 2), _means(settings)
    fibres = Members(np.empty((0, MEANS + len(means))), none.reshape(0, 3), none.reshape(0, 2))
    types = {"y": np.int32, "x": np.int32, "kind": np.int8, "bridged": bool}
    nodes = {name: none.astype(types.get(name, np.int64)) for name in (*types, "plane", "degree", "network")}
    return {
        "curves": empty_tables(settings).curves | dict.fromkeys(_GAINED, none),
        "fibres": fibres_table(fibres, 0, means, shape, settings),
        "nodes": nodes_table(nodes, 0, shape, settings),
    }
