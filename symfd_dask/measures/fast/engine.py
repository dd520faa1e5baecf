"""The fast engine's steps for one cell, and the prepared banks that it keeps."""

import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.fast import opposing, primary
from symfd_dask.measures.fast.basis import OPPOSING_ERROR, PRIMARY_ERROR, Basis, compress
from symfd_dask.measures.fast.coefficients import Mixer, mixer, table_shape
from symfd_dask.measures.fast.filtering import respond
from symfd_dask.measures.fast.rim import refine_widths
from symfd_dask.measures.fast.scratch import scratch
from symfd_dask.measures.fast.simd import BLOCK, LANES
from symfd_dask.measures.fits import DISC_PENALTIES, POLARITY_SIGNS, Fits
from symfd_dask.molecules.bank import RIM_STEPS_PER_OCTAVE, Bank

_preparing = threading.Lock()  # threads that start together wait for one preparation


@dataclass(frozen=True)
class _Filters:
    basis: Basis
    mix: Mixer
    by_direction: np.ndarray

    def table(self) -> np.ndarray:
        return scratch("table", table_shape(self.basis))


def prepare(bank: Bank, cell: int) -> list[_Filters]:
    """The compressed families of a bank, the primary one first."""
    with _preparing:
        return _prepare(bank, cell)


@lru_cache(maxsize=8)
def _prepare(bank: Bank, cell: int) -> list[_Filters]:
    filters = []
    for family in bank.families:
        with threadpool_limits(1, "blas"):  # the order of sums, and so their last bits, depend on threads
            basis = compress(family, cell, OPPOSING_ERROR if family in bank.opposing else PRIMARY_ERROR)
        filters.append(_Filters(basis, mixer(basis), opposing.weights_by_direction(basis)))
    return filters


@lru_cache(maxsize=16)
def _rules(detector: SingleDetector) -> primary.Rules:
    bank, steps = detector.bank, primary.SHIFT_STEPS
    past_best = np.arange(-bank.scales * steps, (bank.scales + 1) * steps + 2) / steps
    return primary.Rules(
        kind={"edge": primary.EDGE, "tensor": primary.TENSOR}.get(bank.kind, primary.SIZED),
        scales=np.array(detector.searched_scales),
        directions=np.flatnonzero(bank.steering.searched[: len(bank.primary.directions)]),
        ideal=bank.ideal_response(past_best).astype(np.float32),
        least_ideal_sum=bank.least_mean_response * bank.scales,
        polarity=POLARITY_SIGNS[getattr(detector, "polarity", "both")],
        drop_end_scales=getattr(detector, "drop_end_scales", False),
        symmetry_step=getattr(detector, "symmetry_step", 1),
    )


def fit(window: np.ndarray, detector: SingleDetector, beta: float, cell: int) -> Fits:
    """Measure a window of unit intensity range, but for a margin of the bank's halo."""
    bank, rules = detector.bank, _rules(detector)
    window = np.ascontiguousarray(window)
    first, *others = prepare(bank, cell)
    responses = respond(window, bank.halo, first.basis)
    strips, _, rows, _ = responses.shape
    height, width = (size - 2 * bank.halo for size in window.shape)
    candidates = scratch("candidates", (strips * rows * LANES + BLOCK, LANES))
    work = scratch("work", (primary.WORK_ROWS + 2 * bank.scales, BLOCK))
    count = primary.find_candidates(responses, first.mix, rules, np.float32(beta), first.table(), work, candidates)
    for filters, penalty in zip(others[: len(bank.opposing)], DISC_PENALTIES, strict=False):
        if not count:
            break
        responses = respond(window, bank.halo, filters.basis)
        if bank.kind == "disc":
            opposing.oppose_discs(responses, filters.mix, *penalty, filters.table(), candidates, count)
        elif bank.kind == "tensor":
            steps = rules.symmetry_step, getattr(detector, "twin_step", 0)
            opposing.oppose_tensors(responses, filters.mix, *steps, filters.table(), candidates, count)
        else:
            opposing.oppose_curves(responses, filters.by_direction, candidates, count)
        count = opposing.keep_positive(candidates, count)

    if bank.rim and count:
        rim, ratio = others[-1], RIM_STEPS_PER_OCTAVE / bank.scales_per_octave
        refine_widths(respond(window, bank.halo, rim.basis), rim.mix, ratio, rim.table(), candidates, count)

    kept = candidates[:count]
    position = kept[:, primary.POSITION].astype(np.uint32)
    strip, row = np.divmod(position // LANES, np.uint32(rows))
    column = strip * LANES + position % LANES
    inside = (row < height) & (column < width)  # strips and blocks may overhang the cell
    kept = np.compress(inside, kept, 0)
    return Fits(
        rows=row[inside],
        columns=column[inside],
        measure=kept[:, primary.EVIDENCE] / kept[:, primary.EXPECTED],
        direction=kept[:, primary.DIRECTION].astype(np.intp),
        turn=kept[:, primary.TURN],
        scale=kept[:, primary.SCALE],
        height=kept[:, primary.HEIGHT],
    )
