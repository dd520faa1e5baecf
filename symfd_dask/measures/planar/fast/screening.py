"""The walk through a cell, which searches only the pixels whose measure can be positive.

At θ*, the evidence is at most the primary molecules' sum over the scales, less the magnitude of the
opposing ones' sum. Such a sum costs one scale's work. The pixels at which some direction passes are
packed into full blocks for the search. Those that are still positive after it are the *candidates*.
"""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.coefficients import (
    Mixer,
    fill_harmonics,
    fill_sums,
    fill_table,
    padded_scales,
)
from symfd_dask.measures.planar.fast.discs import asymmetry, unexplained
from symfd_dask.measures.planar.fast.primary import (
    BEST_DIRECTION,
    DISC,
    EVIDENCE,
    FAINTEST,
    POSITION,
    RIDGE,
    SUM,
    TENSOR,
    Best,
    Rules,
    fit,
    larger,
    search,
)
from symfd_dask.measures.planar.fast.responses import PITCH, Responses, fetch
from symfd_dask.measures.planar.matches import DISC_FORGIVEN, DISC_PENALTIES
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    absolute,
    count_bits,
    element,
    lanes_greater,
    load,
    load_block,
    lowest_bit,
    packed,
    put,
    repeat_block,
    store,
)

_COUNTING = np.arange(PITCH, dtype=np.float32)
_WEIGHTS = tuple(np.float32(weight) for weight, damps in DISC_PENALTIES if not damps)


class Mixers(NamedTuple):
    primary: Mixer
    sums: Mixer
    opposing: Mixer
    opposing_sums: Mixer


class Bench(NamedTuple):
    """The walk's work arrays."""

    fetched: np.ndarray  # the present two blocks of their positions, and of each primary and opposing filter
    waiting: np.ndarray  # the same of the pixels that wait for the search
    bounds: np.ndarray  # (block, direction, pixel)
    harmonics: np.ndarray
    table: np.ndarray
    steering: np.ndarray  # (opposing harmonic, pixel), at θ*
    found: Best


def bench(*mixers: Mixer) -> Bench:
    """The first mixer is the primary family's."""
    scales, directions = max(mix.scales for mix in mixers), len(mixers[0].by_direction)
    harmonics, filters = max(mix.by_direction.shape[1] for mix in mixers), sum(mix.filters for mix in mixers)
    return Bench(
        scratch("fetched", (1 + filters, PITCH)),
        scratch("waiting", (1 + filters, PITCH)),
        scratch("bounds", (2 * directions, BLOCK)),
        scratch("harmonics", (harmonics * (scales + 5), BLOCK)),
        scratch("table", ((scales + 1) * max(directions, 2), BLOCK)),
        scratch("steering", (harmonics, BLOCK)),
        Best(scratch("best", (3, BLOCK)), scratch("along", (BLOCK, -(-scales // LANES) * LANES))),
    )


@lean_kernel
def find_candidates(
    primary: Responses,
    opposing: Responses,
    mixers: Mixers,
    rules: Rules,
    beta: np.float32,
    strips: int,
    rows: int,
    bench: Bench,
    candidates: np.ndarray,
) -> int:
    """Fill `candidates` in the order of the blocks, and return their number. `rows` is even.

    A disc's `opposing` are the families that are subtracted. A tensor's count later, and anything stands in.
    """
    needed = repeat_block(beta * rules.least_ideal_sum if rules.bounded else -np.inf)
    fetched, first_opposing, count, waiting = bench.fetched, 1 + mixers.primary.filters, 0, 0
    carried = first_opposing + (mixers.opposing.filters if rules.kind <= RIDGE else 2)
    for strip in range(strips):
        for pair in range(rows // 2):
            lanes = 0
            for family in range(1 if rules.kind == TENSOR else 2):  # in a loop, so that it is compiled once
                responses, sums = (opposing, mixers.opposing_sums) if family else (primary, mixers.sums)
                start = (first_opposing if family else 1) * PITCH
                fetch(responses, strip, 2 * pair, fetched, start)
                if family and rules.kind == DISC:
                    lanes = _disc_bounds(bench, start, mixers.opposing, rules, needed)
                else:
                    fill_sums(fetched, start, sums, bench.harmonics, bench.table)
                    lanes = _bounds(bench, sums, family, rules, needed)
                if not lanes:
                    break
            position = np.float32((strip * rows + 2 * pair) * BLOCK)
            store(fetched, 0, load_block(_COUNTING, 0) + position)
            store(fetched, BLOCK, load_block(_COUNTING, BLOCK) + position)

            is_last = strip == strips - 1 and pair == rows // 2 - 1
            while lanes or (is_last and waiting):
                if lanes:
                    start = lowest_bit(lanes) // LANES * LANES
                    chosen = lanes >> start & 2**LANES - 1
                    for row in range(carried):
                        values = packed(load(fetched, row * PITCH + start), chosen)
                        store(bench.waiting, row * PITCH + waiting, values)
                    lanes, waiting = lanes ^ chosen << start, waiting + count_bits(chosen)
                if waiting >= BLOCK or (is_last and not lanes):
                    searched = min(waiting, BLOCK)
                    count = _settle(bench, searched, mixers, rules, beta, needed, candidates, count)
                    for row in range(carried):
                        store(bench.waiting, row * PITCH, load(bench.waiting, row * PITCH + BLOCK))
                    waiting -= searched
    return count


@lean_helper
def _bounds(bench: Bench, sums: Mixer, opposes: int, rules: Rules, needed: Any) -> int:
    """Store or lower each direction's. Returns a bit for each pixel of both blocks at which one is enough."""
    lanes, directions = 0, len(sums.by_direction)
    for block in range(2):
        greatest = repeat_block(-np.inf)
        for index in range(len(rules.directions)):
            at = (block * directions + element(rules.directions, index)) * BLOCK
            total = load_block(bench.table, at)
            if opposes:
                bound = load_block(bench.bounds, at) - absolute(total)
                for group in range(1, sums.scales):
                    bound = bound - absolute(load_block(bench.table, at + 2 * group * directions * BLOCK))
            else:
                bound = total * rules.polarity if rules.polarity else absolute(total)
            store(bench.bounds, at, bound)
            greatest = larger(bound, greatest)
        lanes |= lanes_greater(greatest, needed) << block * BLOCK
    return lanes


@lean_helper
def _disc_bounds(bench: Bench, start: int, mix: Mixer, rules: Rules, needed: Any) -> int:
    """Likewise. The two asymmetries take the place of the first two filters.

    A larger `faintest` forgives less than it costs, so the least one gives the bound.
    """
    lanes = 0
    for block in range(2):
        at = start + block * BLOCK
        fill_harmonics(bench.fetched, at, mix, bench.harmonics)
        bound = load_block(bench.bounds, block * BLOCK)
        for family in range(2):
            asymmetries = asymmetry(bench.harmonics, mix, family)
            store(bench.fetched, at + family * PITCH, asymmetries)
            if rules.bounded:
                bound = bound - larger(asymmetries - needed * DISC_FORGIVEN, repeat_block(0)) * _WEIGHTS[family]
        lanes |= lanes_greater(bound, needed) << block * BLOCK
    return lanes


@lean_helper
def _settle(
    bench: Bench,
    pixels: int,
    mixers: Mixers,
    rules: Rules,
    beta: np.float32,
    needed: Any,
    candidates: np.ndarray,
    count: int,
) -> int:
    """Search the first pixels that wait, and add those that are positive to the candidates."""
    mix, opposing, opposition = mixers.primary, (1 + mixers.primary.filters) * PITCH, repeat_block(0)
    fill_harmonics(bench.waiting, PITCH, mix, bench.harmonics)
    fill_table(bench.harmonics, mix, bench.table)
    search(bench.table, mix, rules, False, bench.found)
    if rules.kind <= RIDGE:
        opposition = _opposition(bench, opposing, mixers.opposing)
    store(bench.steering, 0, opposition)
    lanes = lanes_greater(absolute(load_block(bench.found.rows, SUM * BLOCK)) - opposition, needed)
    lanes &= (1 << pixels) - 1
    while lanes:
        lane, row = lowest_bit(lanes), candidates[np.uint64(count)]
        is_allowed = fit(bench.table, mix, rules, beta, bench.found, lane, row)
        row[POSITION] = element(bench.waiting, lane)
        row[EVIDENCE] -= element(bench.steering, lane)
        for family in range(2 if rules.kind == DISC else 0):
            own = element(bench.waiting, opposing + family * PITCH + lane)
            row[EVIDENCE] -= _WEIGHTS[family] * unexplained(own, row[FAINTEST])
        count, lanes = count + (is_allowed & (row[EVIDENCE] > 0)), lanes & (lanes - 1)
    return count


@lean_helper
def _opposition(bench: Bench, start: int, mix: Mixer) -> Any:
    """A curve's Σ_j |c(j, θ*)|, for three scales at a time."""
    fill_harmonics(bench.waiting, start, mix, bench.harmonics)
    harmonics, step = mix.by_direction.shape[1], padded_scales(mix) * BLOCK
    for lane in range(BLOCK):
        first = int(bench.found.rows[BEST_DIRECTION, lane]) * harmonics
        for harmonic in range(harmonics):
            put(bench.steering, harmonic * BLOCK + lane, element(mix.by_direction, first + harmonic))
    magnitudes = repeat_block(0)
    for group in range((mix.scales + 2) // 3):
        a = b = c = repeat_block(0)
        for harmonic in range(harmonics):
            weight, at = load_block(bench.steering, harmonic * BLOCK), harmonic * step + 3 * group * BLOCK
            a = a + weight * load_block(bench.harmonics, at)
            b = b + weight * load_block(bench.harmonics, at + BLOCK)
            c = c + weight * load_block(bench.harmonics, at + 2 * BLOCK)
        magnitudes = magnitudes + (absolute(a) + absolute(b) + absolute(c))
    return magnitudes
