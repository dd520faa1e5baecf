"""The fast engine's steps for one cell, and the prepared banks that it keeps."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from symfd_dask.measures.detectors import Blobs, SingleDetector
from symfd_dask.measures.planar.fast import opposing, primary, screening
from symfd_dask.measures.planar.fast.basis import OPPOSING_ERROR, PRIMARY_ERROR, Basis, compress
from symfd_dask.measures.planar.fast.coefficients import Mixer, mixer
from symfd_dask.measures.planar.fast.discs import unsteered
from symfd_dask.measures.planar.fast.grids import Pyramid
from symfd_dask.measures.planar.fast.responses import Spectra
from symfd_dask.measures.planar.fast.taps import Taps, taps_for
from symfd_dask.measures.planar.matches import DISC_PENALTIES, POLARITY_SIGNS, Matches
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, LANES
from symfd_dask.molecules.bank import RIM_STEPS_PER_OCTAVE, Bank

_SMALLEST_SIDE = 64
_SCALES_PER_SUM = 12  # of the opposing molecules, in the bound
_basis = lru_cache(maxsize=40)(compress)
_preparing = threading.Lock()  # threads that start together wait for one preparation


class Filters(NamedTuple):
    basis: Basis
    taps: Taps
    mix: Mixer
    sums: Mixer


def prepare(bank: Bank, side: int) -> list[Filters]:
    """A bank's compressed families, for cells up to a size. The two that a disc subtracts become one."""
    with _preparing:
        return _prepare(bank, side)


@lru_cache(maxsize=8)
def _prepare(bank: Bank, side: int) -> list[Filters]:
    with threadpool_limits(1, "blas"):  # the order of sums, and so their last bits, depend on threads
        bases = [_basis(own, OPPOSING_ERROR if own in bank.opposing else PRIMARY_ERROR) for own in bank.families]
        if bank.kind == "disc":
            bases[1:] = unsteered(*bases[1:3]), unsteered(bases[3]), unsteered(bases[4])
        taps = taps_for(bases, side)
    sums = [1, *(math.ceil(len(basis.weights) / _SCALES_PER_SUM) for basis in bases[1:])]
    return [
        Filters(basis, own, mixer(basis), mixer(basis, count))
        for basis, own, count in zip(bases, taps, sums, strict=True)
    ]


@lru_cache(maxsize=16)
def _rules(detector: SingleDetector) -> primary.Rules:
    bank, steps = detector.bank, primary.SHIFT_STEPS
    padded = -(-bank.scales // LANES) * LANES
    past_best = np.arange(-bank.scales, padded + 2) + np.arange(steps + 1)[:, None] / steps
    ideal = bank.ideal_response(past_best.clip(None, bank.scales + 1 + 1 / steps)).astype(np.float32)
    return primary.Rules(
        kind={"edge": primary.EDGE, "ridge": primary.RIDGE, "tensor": primary.TENSOR, "disc": primary.DISC}[
            bank.kind
        ],
        bounded=bool(ideal.min() >= 0),
        scales=np.array(detector.searched_scales),
        directions=np.flatnonzero(bank.steering.searched[: len(bank.primary.directions)]),
        ideal=ideal,
        real=(np.arange(padded) < bank.scales).astype(np.float32),
        least_ideal_sum=bank.least_mean_response * bank.scales,
        polarity=POLARITY_SIGNS[getattr(detector, "polarity", "both")],
        drop_end_scales=getattr(detector, "drop_end_scales", False),
        symmetry_step=getattr(detector, "symmetry_step", 1),
    )


class _Cell:
    """A window of unit intensity range, with a margin of the bank's halo, while it is measured."""

    def __init__(self, window: np.ndarray, bank: Bank, cell: int) -> None:
        image = Pyramid(window, bank.halo)
        self.bank, self.shape, self.spectra = bank, image.shape, Spectra(image)
        self.strips, self.rows = -(-self.shape[1] // BLOCK), self.shape[0] + self.shape[0] % 2
        self.families = prepare(bank, min(cell, max(1 << (max(self.shape) - 1).bit_length(), _SMALLEST_SIDE)))
        self.bench = screening.bench(*(own.mix for own in self.families))

    def visit(self, kernel: Callable[..., None], family: int, candidates: np.ndarray, *more: object) -> None:
        """Let one of `opposing`'s kernels read a family at the candidates."""
        if len(candidates):
            own = self.families[family]
            kernel(self.spectra.responses(own.taps, "primary"), self.rows, own.mix, self.bench, candidates, *more)

    def refine_widths(self, candidates: np.ndarray) -> None:
        if self.bank.rim:
            ratio = RIM_STEPS_PER_OCTAVE / self.bank.scales_per_octave
            self.visit(opposing.finish_discs, -1, candidates, True, ratio)


def match(window: np.ndarray, detector: SingleDetector, beta: float, side: int) -> Matches:
    """Measure a window of unit intensity range, but for a margin of the bank's halo, in a cell of up to a side."""
    cell, rules = _Cell(window, detector.bank, side), _rules(detector)
    first, second = cell.families[:2]
    responses = opposed = cell.spectra.responses(first.taps, "primary")
    if rules.kind != primary.TENSOR:
        opposed = cell.spectra.responses(second.taps, "opposing")
    mixers = screening.Mixers(first.mix, first.sums, second.mix, second.sums)
    candidates = scratch("candidates", ((cell.strips * cell.rows + 1) * BLOCK, LANES))
    count = screening.find_candidates(
        responses, opposed, mixers, rules, np.float32(beta), cell.strips, cell.rows, cell.bench, candidates
    )
    candidates = candidates[:count]
    if rules.kind == primary.TENSOR:
        assert isinstance(detector, Blobs)
        cell.visit(opposing.oppose_tensors, 1, candidates, detector.symmetry_step, detector.twin_step)
        candidates = candidates[candidates[:, primary.EVIDENCE] > 0]
    elif rules.kind == primary.DISC:
        cell.visit(opposing.finish_discs, 2, candidates, False, DISC_PENALTIES[2][0])
        cell.refine_widths(candidates)
    return _matches(candidates, cell)


def match_at(window: np.ndarray, detector: SingleDetector, wanted: np.ndarray, side: int) -> Matches:
    """Likewise at the wanted pixels, whatever their measure. That is not computed, and given as 1."""
    cell = _Cell(window, detector.bank, side)
    strips = np.pad(wanted, [(0, len(wanted) % 2), (0, -wanted.shape[1] % BLOCK)]).reshape(cell.rows, -1, BLOCK)
    positions = np.flatnonzero(strips.swapaxes(0, 1))
    candidates = np.empty((len(positions), LANES), np.float32)
    candidates[:, primary.POSITION] = positions
    cell.visit(opposing.fit_at, 0, candidates, _rules(detector))
    cell.refine_widths(candidates)
    return _matches(candidates, cell)


def _matches(kept: np.ndarray, cell: _Cell) -> Matches:
    position = kept[:, primary.POSITION].astype(np.int32)
    block = position // BLOCK
    strip = block // cell.rows
    row, column = block - strip * cell.rows, position + (strip - block) * BLOCK
    if cell.shape != (cell.rows, cell.strips * BLOCK):  # the strips overhang it
        inside = (row < cell.shape[0]) & (column < cell.shape[1])
        kept, row, column = np.compress(inside, kept, 0), row[inside], column[inside]
    return Matches(
        rows=row,
        columns=column,
        measure=kept[:, primary.EVIDENCE] / kept[:, primary.EXPECTED],
        direction=kept[:, primary.DIRECTION].astype(np.intp),
        turn=kept[:, primary.TURN],
        scale=kept[:, primary.SCALE],
        height=kept[:, primary.HEIGHT],
    )
