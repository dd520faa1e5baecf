"""The walk through a cell, which searches only the pixels whose measure can be positive.

At θ*, the evidence is at most the primary molecules' sum over the scales, less the magnitude of the
opposing ones' sum. Such a sum costs one scale's work. The pixels at which some direction passes are
packed into full blocks for the search. Those that are still positive after it are the *candidates*.
"""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.planar.fast.coefficients import Mixer, fill_sums, fill_table, table_for
from symfd_dask.measures.planar.fast.opposing import ByDirection, curve_opposition
from symfd_dask.measures.planar.fast.primary import (
    DIRECTION,
    EVIDENCE,
    POSITION,
    WORK_ROWS,
    Rules,
    larger,
    search_block,
)
from symfd_dask.measures.planar.fast.responses import Responses, fetch, widen
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    absolute,
    element,
    lanes_greater,
    load,
    load_block,
    lowest_bit,
    put,
    repeat_block,
    store,
)


class Bench(NamedTuple):
    """The walk's work arrays."""

    fetched: np.ndarray  # (primary filter, pixel) of the present block
    packed: np.ndarray  # the same of two blocks in turn, with the pixels that wait for the search
    positions: np.ndarray  # theirs in the cell
    opposing: np.ndarray  # (block, opposing filter and pixel) of the blocks that they come from
    sources: np.ndarray  # theirs in that array
    bounds: np.ndarray  # (direction, pixel)
    table: np.ndarray
    work: np.ndarray


def bench(ranks: tuple[int, int], *mixers: Mixer) -> Bench:
    """The first mixer is the primary family's."""
    return Bench(
        scratch("fetched", (ranks[0], BLOCK)),
        scratch("packed", (2, ranks[0] * BLOCK)),
        scratch("positions", (2 * BLOCK,), np.int64),
        scratch("opposing blocks", (BLOCK + 1, ranks[1] * BLOCK)),
        scratch("sources", (2 * BLOCK,), np.int64),
        scratch("bounds", (mixers[0].directions, BLOCK)),
        table_for(*mixers),
        scratch("work", (WORK_ROWS + 2 * mixers[0].scales, BLOCK)),
    )


@lean_kernel
def find_candidates(
    primary: Responses,
    opposing: Responses,
    mixers: tuple[Mixer, Mixer, Mixer],
    by_direction: ByDirection,
    rules: Rules,
    beta: np.float32,
    bench: Bench,
    candidates: np.ndarray,
) -> int:
    """Fill `candidates` in the order of the blocks, and return their number.

    `mixers` give the primary molecules, their sum, and sums of the opposing ones. Only curves have
    these; for blobs, any family stands in, so that one compiled kernel serves all.
    """
    needed = repeat_block(beta * rules.least_ideal_sum if rules.bounded else -np.inf)
    blocks, count, packed, searched, slot, widened = primary.strips * primary.blocks, 0, 0, 0, 0, -1
    for block in range(blocks):
        strip, row = divmod(block, primary.blocks)
        if row == 0:
            widen(primary, strip)
        fetch(primary, strip, row, bench.fetched, 0)
        fill_sums(bench.fetched, 0, mixers[1], bench.table)
        lanes, source = lanes_greater(_own_bounds(bench, rules), needed), slot * bench.opposing.shape[1]
        if lanes and rules.is_curve:
            if widened != strip:
                widen(opposing, widened := strip)
            fetch(opposing, strip, row, bench.opposing, source)
            fill_sums(bench.opposing, source, mixers[2], bench.table)
            lanes = lanes_greater(_opposed_bounds(bench, mixers[2], rules), needed)
            slot = (slot + (lanes > 0)) % BLOCK
        while lanes:
            _pack(bench, block, source, lowest_bit(lanes), packed % (2 * BLOCK))
            lanes, packed = lanes & (lanes - 1), packed + 1

        while packed - searched >= (BLOCK if block < blocks - 1 else 1):
            half, waiting = searched // BLOCK % 2, min(packed - searched, BLOCK)
            fill_table(bench.packed, half * bench.packed.shape[1], mixers[0], bench.table)
            found = search_block(bench.table, mixers[0], rules, beta, bench.work, waiting, candidates, count)
            count = _settle(bench, half, by_direction, rules.is_curve, candidates, count, found)
            searched += BLOCK
    return count


@lean_helper
def _own_bounds(bench: Bench, rules: Rules) -> Any:
    """Store each direction's, and return the greatest."""
    greatest = repeat_block(-np.inf)
    for direction in rules.directions:
        total = load_block(bench.table, direction * BLOCK)
        bound = total * rules.polarity if rules.polarity else absolute(total)
        store(bench.bounds, direction * BLOCK, bound)
        greatest = larger(bound, greatest)
    return greatest


@lean_helper
def _opposed_bounds(bench: Bench, sums: Mixer, rules: Rules) -> Any:
    greatest = repeat_block(-np.inf)
    for direction in rules.directions:
        bound = load_block(bench.bounds, direction * BLOCK)
        for group in range(sums.scales):
            bound = bound - absolute(load_block(bench.table, (group * sums.directions + direction) * BLOCK))
        greatest = larger(bound, greatest)
    return greatest


@lean_helper
def _pack(bench: Bench, block: int, source: int, lane: int, place: int) -> None:
    put(bench.positions, place, block * BLOCK + lane)
    put(bench.sources, place, source + lane)
    target = place // BLOCK * bench.packed.shape[1] + place % BLOCK
    for pair in range(len(bench.fetched) // 2):
        at = 2 * pair * BLOCK
        put(bench.packed, at + target, element(bench.fetched, at + lane))
        put(bench.packed, at + BLOCK + target, element(bench.fetched, at + BLOCK + lane))


@lean_helper
def _settle(
    bench: Bench, half: int, weights: ByDirection, is_curve: bool, candidates: np.ndarray, count: int, end: int
) -> int:
    """Give the newest candidates their positions, and keep those that survive a curve's opposing molecules."""
    for index in range(count, end):
        at = index * LANES
        place = half * BLOCK + int(element(candidates, at + POSITION))
        evidence = element(candidates, at + EVIDENCE)
        if is_curve:
            direction = int(element(candidates, at + DIRECTION))
            evidence -= curve_opposition(bench.opposing, element(bench.sources, place), weights, direction)
        store(candidates, count * LANES, load(candidates, at))  # always: a branch would mispredict
        put(candidates, count * LANES + POSITION, np.float32(element(bench.positions, place)))
        put(candidates, count * LANES + EVIDENCE, evidence)
        count += evidence > 0
    return count
