"""Which end of a curve continues which other, through a crossing or across a gap.

Each pair of ends that face each other gets a cost, and the ends that are each other's best are linked, in
a fixed number of rounds. Short curves that are left over join a link that passes over them. An end's
partner thus depends only on the ends within `reach`.
"""

import numpy as np

from symfd_dask.arrays import cheapest_of_each, in_ranges
from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.objects.curves.ends import FAR, HEIGHT, LOG_WIDTH, NEAR, VERTICES
from symfd_dask.objects.pixels import ROW
from symfd_dask.objects.settings import GAP_WIDTHS, Settings

UNLINKED = -1
ROUNDS, _MOST_ARMS = 3, 6
_LINKS_AT_ONCE = 1024  # in a fine mesh each has dozens of curves nearby
# Lengths are in typical widths, and angles in radians.
_CROSSING = 4.0  # junctions this close are one crossing, whatever max_gap is
_SHORTEST = 1.4  # a shorter curve has no direction to speak of
_PASSED_OVER = 1.0  # how far from a link such a curve may lie
_MOST_ASIDE, _MOST_TURN = 1.0, 0.65  # between an end's direction and the other end, and between the directions
_OFFSET, _OFFSET_SLOPE, _OFFSET_AT_JUNCTION = 0.7, 0.06, 2.0  # sideways, in the curves' own widths
# The cost is like a negative log-likelihood with heavy tails. Pairs are for the near and the far stretch.
_DIRECTION_ERRORS, _BENDING = (0.17, 0.06), (0.01, 0.012)
_SHORT_ERROR, _SLIGHT_DOUBT, _POSITION_ERROR, _WAVING = 0.12, 0.005, 0.25, 0.005
_HEIGHT_ERROR, _WIDTH_ERROR, _SHORT_SPREAD = 0.3, 0.16, 4.0
_GAP_COST, _DOUBT_COST, _JUNCTION_BONUS, _MOST_COST = 2.1, 0.3, 0.3, 6.0


def _longest_link(settings: Settings) -> float:
    return max(settings.max_gap, _CROSSING * settings.typical_width)


def reach(settings: Settings) -> int:
    """Two links for each round, and four more to learn which short curves join a link."""
    return int((2 * ROUNDS + 4) * _longest_link(settings) + 4 * _PASSED_OVER * settings.typical_width) + 1


def link_ends(
    names: np.ndarray,
    positions: np.ndarray,
    at_junction: np.ndarray,
    traits: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """The index of each end's partner. `names` ascend, and those of one curve differ in their last bit."""
    (ys, xs), width, longest = positions.T, settings.typical_width, _longest_link(settings)
    strip = int(longest + _PASSED_OVER * width) + 1
    places = ys // strip * 2 * ROW + xs  # ends that may be linked are in the same strip, or in the next
    # In this order, which also breaks ties, nothing depends on the names.
    order = np.lexsort((traits[:, NEAR + 1], traits[:, NEAR], ys, places))
    rank, twins = np.argsort(order), np.searchsorted(names, names ^ 1).clip(0, len(names) - 1)
    twins = np.where(names[twins] == names ^ 1, rank[twins], UNLINKED)[order]  # the curve's other end
    places, ys, xs, at_junction, traits = (
        column.take(order, 0) for column in (places, ys, xs, at_junction, traits)
    )

    long, edges = np.flatnonzero(traits[:, VERTICES] >= _SHORTEST * width), settings.feature == "edges"
    limits, count = (float(width), float(settings.max_gap), float(longest)), len(long)
    pairs, costs = np.empty((0, 2), np.int64), np.empty(0)
    while count > len(costs):  # a second time, if there was too little room
        pairs, costs = np.empty((2 * count, 2), np.int64), np.empty(2 * count)
        count = _candidates(long, places[long], ys, xs, at_junction, traits, *limits, edges, pairs, costs)
    pairs, costs = pairs[:count], costs[:count]
    if settings.clean:
        kept = ~_over_blanks(pairs, ys * ROW + xs, at_junction, twins, _CROSSING * width)
        pairs, costs = pairs[kept], costs[kept]
    partners = match_ends(pairs, costs, len(names))

    idle = np.flatnonzero((twins > np.arange(len(names))) & (partners == UNLINKED) & (partners[twins] == UNLINKED))
    curves = np.column_stack([idle, twins[idle]])
    links, along = _passing_links(partners, curves, places[idle], ys, xs, strip, _PASSED_OVER * width)
    [joining] = np.nonzero(links != UNLINKED)
    _insert(partners, curves, links, along, joining[np.lexsort((along[joining].min(1), links[joining]))])
    return np.where(partners == UNLINKED, UNLINKED, order[partners])[rank]


def _over_blanks(
    pairs: np.ndarray, places: np.ndarray, at_junction: np.ndarray, twins: np.ndarray, crossing: float
) -> np.ndarray:
    """Which pairs lie at two junctions that are apart, with no curve from either that leads towards the other.

    Those are lines that end on others and happen to be in line, as in a brick wall.
    """
    ys, xs = np.divmod(places, ROW)
    [far] = np.nonzero(at_junction[pairs].all(1) & (np.hypot(*np.diff([ys[pairs], xs[pairs]])[..., 0]) > crossing))
    points, order, blank = xs + 1j * ys, np.argsort(places, kind="stable"), np.zeros(len(pairs), bool)
    blank[far] = True
    for here, there in (pairs[far].T, pairs[far].T[::-1]):
        first = np.searchsorted(places[order], places[here])
        for later in range(_MOST_ARMS):
            arm = order[(first + later).clip(None, len(order) - 1)]
            turn = np.angle((points[twins[arm]] - points[here]) * np.conj(points[there] - points[here]))
            leads = (twins[arm] == UNLINKED) | (np.abs(turn) < _MOST_ASIDE)
            blank[far[(places[arm] == places[here]) & (arm != here) & leads]] = False
    return blank


@lean_kernel
def _candidates(
    ends: np.ndarray,
    places: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    at_junction: np.ndarray,
    traits: np.ndarray,
    width: float,
    max_gap: float,
    longest: float,
    edges: bool,
    pairs: np.ndarray,
    costs: np.ndarray,
) -> int:
    """Fill in as many as there is room for, and return the number of all."""
    count = below = 0
    for at in range(len(ends)):
        end = ends[at]
        while below < len(ends) and places[below] < places[at] + 2 * ROW - longest:
            below += 1
        for index, last in ((at + 1, places[at] + longest), (below, places[at] + 2 * ROW + longest)):
            while index < len(ends) and places[index] <= last:
                first, second, index = min(end, ends[index]), max(end, ends[index]), index + 1
                down, right = float(ys[second] - ys[first]), float(xs[second] - xs[first])
                junctions = int(at_junction[first]) + int(at_junction[second])
                if down**2 + right**2 > (longest if junctions == 2 else max_gap) ** 2:
                    continue
                cost = _cost(traits, first, second, down, right, junctions, width, max_gap, edges)
                if cost < _MOST_COST and count < len(costs):
                    pairs[count, 0], pairs[count, 1], costs[count] = first, second, cost
                count += cost < _MOST_COST
    return count


@lean_helper
def _cost(
    traits: np.ndarray,
    first: int,
    second: int,
    down: float,
    right: float,
    junctions: int,
    width: float,
    max_gap: float,
    edges: bool,
) -> float:
    # Looking at each other, the two ends of one edge have its bright side on opposite hands.
    ratio = traits[first, HEIGHT] / traits[second, HEIGHT]
    ratio = -ratio if edges else ratio
    if not ratio > 0:
        return np.inf
    shortness = width / traits[first, VERTICES], width / traits[second, VERTICES]
    doubt, cost, offset, turn = _SHORT_ERROR**2 * (shortness[0] ** 2 + shortness[1] ** 2), 0.0, np.inf, np.inf
    for scale in range(2):
        at = FAR if scale else NEAR
        y = down + traits[second, at] - traits[first, at]
        x = right + traits[second, at + 1] - traits[first, at + 1]
        apart = np.sqrt(y**2 + x**2) + 1e-9
        ahead = traits[first, at + 2] * y + traits[first, at + 3] * x
        behind = -traits[second, at + 2] * y - traits[second, at + 3] * x
        if at == NEAR and (
            min(ahead, behind) < np.cos(_MOST_ASIDE) * apart or down * y + right * x < -width * apart
        ):
            return np.inf
        leaving = np.arctan2(traits[first, at + 3] * y - traits[first, at + 2] * x, ahead)
        arriving = np.arctan2(traits[second, at + 2] * x - traits[second, at + 3] * y, behind)
        # An arc meets its chord at opposite angles, so their difference is a bend and their sum a swerve.
        bend, swerve, widths = leaving - arriving, leaving + arriving, apart / width
        variance = 2 * _DIRECTION_ERRORS[scale] ** 2 + doubt
        cost += _surprise(bend, variance + (_BENDING[scale] * widths) ** 2) + _surprise(
            swerve, variance + (2 * _POSITION_ERROR / widths) ** 2 + (_WAVING * widths) ** 2
        )
        offset, turn = min(offset, abs(apart * np.sin(swerve / 2))), min(turn, abs(bend))

    gap = np.sqrt(down**2 + right**2)
    own_width = np.exp((traits[first, LOG_WIDTH] + traits[second, LOG_WIDTH]) / 2)
    if turn > _MOST_TURN or offset > (_OFFSET * own_width + _OFFSET_SLOPE * gap) * (
        _OFFSET_AT_JUNCTION if junctions else 1
    ):
        return np.inf
    spread = 1 + _SHORT_SPREAD * (shortness[0] + shortness[1])
    cost += 2 * _surprise(np.log(ratio), _HEIGHT_ERROR**2 * spread)
    cost += 2 * _surprise(traits[first, LOG_WIDTH] - traits[second, LOG_WIDTH], _WIDTH_ERROR**2 * spread)
    cost += _GAP_COST * gap / max(max_gap, GAP_WIDTHS * width) + _DOUBT_COST * np.log1p(doubt / _SLIGHT_DOUBT)
    return cost - _JUNCTION_BONUS * (junctions == 2)


@lean_helper
def _surprise(difference: float, variance: float) -> float:
    return np.log1p(difference**2 / (2 * variance))


def match_ends(pairs: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """Each end's partner: in each round, those that are each other's cheapest are linked."""
    partners, (ends, others) = np.full(count, UNLINKED), np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.lexsort((others, np.tile(costs, 2), ends))
    ends, others = ends[order], others[order]
    for _ in range(ROUNDS):
        is_open = (partners[ends] == UNLINKED) & (partners[others] == UNLINKED)
        ends, others, best = ends[is_open], others[is_open], np.full(count, UNLINKED)
        cheapest = np.flatnonzero(np.diff(ends, prepend=UNLINKED))
        best[ends[cheapest]] = others[cheapest]
        mutual = cheapest[best[others[cheapest]] == ends[cheapest]]
        partners[ends[mutual]] = others[mutual]
    return partners


def _passing_links(
    partners: np.ndarray,
    idle: np.ndarray,
    places: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    strip: int,
    most: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each idle curve: the first end of the nearest link, and how far along that its ends lie."""

    def passing(firsts: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = ys[firsts, None] // strip + (-1, 0, 1)
        left, right = np.sort([xs[firsts], xs[partners[firsts]]], 0)[..., None]
        starts = np.searchsorted(places, (rows * 2 * ROW + (left - most)).astype(np.int64).ravel())
        stops = np.searchsorted(places, (rows * 2 * ROW + (right + most)).ravel(), "right")
        which, curves = in_ranges(starts, stops)
        firsts = np.repeat(firsts, 3)[which, None]

        down, right = ys[partners[firsts]] - ys[firsts], xs[partners[firsts]] - xs[firsts]
        y, x = ys[idle[curves]] - ys[firsts], xs[idle[curves]] - xs[firsts]
        shares = ((y * down + x * right) / (down**2 + right**2 + 1e-9)).clip(0, 1)
        distances = np.sqrt((y - shares * down) ** 2 + (x - shares * right) ** 2).max(1)
        return tuple(column[distances < most] for column in (curves, firsts[:, 0], shares, distances))

    [every] = np.nonzero(partners > np.arange(len(partners)))
    found = map(passing, np.array_split(every, len(every) // _LINKS_AT_ONCE + 1))
    curves, firsts, shares, distances = map(np.concatenate, zip(*found, strict=True))
    nearest = cheapest_of_each(curves, distances)
    links, along = np.full(len(idle), UNLINKED), np.zeros((len(idle), 2))
    links[curves[nearest]], along[curves[nearest]] = firsts[nearest], shares[nearest]
    return links, along


@lean_kernel
def _insert(
    partners: np.ndarray, idle: np.ndarray, links: np.ndarray, along: np.ndarray, order: np.ndarray
) -> None:
    """Put curves into their links, in order. One that lies beside the last, or across the link, stays out."""
    link, tail, reached = UNLINKED, UNLINKED, 0.0
    for index in order:
        if links[index] != link:
            link, tail, reached = links[index], links[index], 0.0
        backwards = int(along[index, 0] > along[index, 1])
        if along[index, backwards] < reached - 1e-9 or along[index, 0] == along[index, 1]:
            continue
        entry, leaving, head = idle[index, backwards], idle[index, 1 - backwards], partners[tail]
        partners[tail], partners[entry], partners[leaving], partners[head] = entry, tail, head, leaving
        tail, reached = leaving, along[index, 1 - backwards]
