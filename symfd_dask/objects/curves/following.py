"""Which end of a curve continues which other, through a crossing or across a gap.

Each pair of ends that face each other gets a cost, and the ends that are each other's best are linked, in
a fixed number of rounds. Short curves that are left over join a link that passes over them. An end's
partner thus depends only on the ends within `reach`.
"""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.curves.ends import FAR, HEIGHT, LOG_WIDTH, NEAR, VERTICES
from symfd_dask.objects.pixels import ROW
from symfd_dask.objects.settings import GAP_WIDTHS, Settings

UNLINKED = -1
ROUNDS, _MOST_ARMS = 3, 6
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
    pairs, costs = _candidates(
        long, places[long], ys, xs, at_junction, traits, width, settings.max_gap, longest, edges
    )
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
        for arm in order[(first + np.arange(_MOST_ARMS)[:, None]).clip(None, len(order) - 1)]:
            turn = np.angle((points[twins[arm]] - points[here]) * np.conj(points[there] - points[here]))
            leads = (twins[arm] == UNLINKED) | (np.abs(turn) < _MOST_ASIDE)
            blank[far[(places[arm] == places[here]) & (arm != here) & leads]] = False
    return blank


@kernel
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
) -> tuple[np.ndarray, np.ndarray]:
    pairs, costs, count, below = np.empty(4 * len(ends), np.int64), np.empty(2 * len(ends)), 0, 0
    for at, end in enumerate(ends):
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
                if cost < _MOST_COST:
                    if count == len(costs):
                        pairs, costs = np.concatenate((pairs, pairs)), np.concatenate((costs, costs))
                    pairs[2 * count], pairs[2 * count + 1], costs[count] = first, second, cost
                    count += 1
    return pairs[: 2 * count].reshape(count, 2), costs[:count]


@helper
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
    for scale, at in enumerate((NEAR, FAR)):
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


@helper
def _surprise(difference: float, variance: float) -> float:
    return np.log1p(difference**2 / (2 * variance))


@kernel
def match_ends(pairs: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """Each end's partner: in each round, those that are each other's cheapest are linked."""
    partners = np.full(count, UNLINKED)
    for _ in range(ROUNDS):
        best, least = np.full(count, UNLINKED), np.full(count, np.inf)
        for index, cost in enumerate(costs):
            first, second = pairs[index, 0], pairs[index, 1]
            if partners[first] == UNLINKED and partners[second] == UNLINKED:
                for end, other in ((first, second), (second, first)):
                    if cost < least[end] or (cost == least[end] and other < best[end]):
                        best[end], least[end] = other, cost
        for end, other in enumerate(best):
            if other != UNLINKED and best[other] == end:
                partners[end] = other
    return partners


@kernel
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
    links, along, least = np.full(len(idle), UNLINKED), np.zeros((len(idle), 2)), np.full(len(idle), most)
    for first, second in enumerate(partners):
        if second <= first:
            continue
        down, right = float(ys[second] - ys[first]), float(xs[second] - xs[first])
        low, high = min(xs[first], xs[second]) - most, max(xs[first], xs[second]) + most
        for row in range(ys[first] // strip - 1, ys[first] // strip + 2):
            index = np.searchsorted(places, int(row * 2 * ROW + low))
            while index < len(idle) and places[index] <= row * 2 * ROW + high:
                start, end = idle[index, 0], idle[index, 1]
                one = _beside(ys[start] - ys[first], xs[start] - xs[first], down, right)
                other = _beside(ys[end] - ys[first], xs[end] - xs[first], down, right)
                if max(one[0], other[0]) < least[index]:
                    links[index], least[index] = first, max(one[0], other[0])
                    along[index, 0], along[index, 1] = one[1], other[1]
                index += 1
    return links, along


@helper
def _beside(y: int, x: int, down: float, right: float) -> tuple[float, float]:
    """A point's distance from a line that starts at the origin, and the share of the line that lies before it."""
    share = min(max((y * down + x * right) / (down**2 + right**2 + 1e-9), 0), 1)
    return np.sqrt((y - share * down) ** 2 + (x - share * right) ** 2), share


@kernel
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
