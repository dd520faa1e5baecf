"""The fast engine's steps for one cell, and the prepared banks that it keeps."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from symfd_dask.measures.detectors import Blobs, SingleDetector
from symfd_dask.measures.planar.fast import opposing, primary, screening
from symfd_dask.measures.planar.fast.basis import OPPOSING_ERROR, PRIMARY_ERROR, Basis, compress
from symfd_dask.measures.planar.fast.coefficients import Mixer, mixer, table_for
from symfd_dask.measures.planar.fast.filtering import Spectra, respond, spectra
from symfd_dask.measures.planar.fast.grids import Pyramid
from symfd_dask.measures.planar.fast.opposing import refine_widths
from symfd_dask.measures.planar.fast.responses import Responses
from symfd_dask.measures.planar.matches import DISC_PENALTIES, POLARITY_SIGNS, Matches
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, LANES
from symfd_dask.molecules.bank import RIM_STEPS_PER_OCTAVE, Bank

_SMALLEST_SIDE = 64
_SCALES_PER_SUM = 12  # of the opposing molecules, in the bound
_basis = lru_cache(maxsize=40)(compress)
_preparing = threading.Lock()  # threads that start together wait for one preparation


@dataclass(frozen=True)
class _Filters:
    basis: Basis
    spectra: list[Spectra]
    sum_count: int

    @cached_property
    def mix(self) -> Mixer:
        return mixer(self.basis)

    @cached_property
    def sums(self) -> Mixer:
        return mixer(self.basis, self.sum_count)

    @cached_property
    def by_direction(self) -> opposing.ByDirection:
        return opposing.by_direction(self.basis)

    def respond(self, image: Pyramid, name: str = "primary") -> Responses:
        return respond(image, self.basis, self.spectra, name)

    def work(self) -> tuple[np.ndarray, np.ndarray]:
        return scratch("fetched", (self.basis.rank, BLOCK)), table_for(self.mix)


def prepare(bank: Bank, side: int) -> list[_Filters]:
    """The compressed families of a bank, the primary one first, for cells up to a size."""
    with _preparing:
        return _prepare(bank, side)


@lru_cache(maxsize=8)
def _prepare(bank: Bank, side: int) -> list[_Filters]:
    filters = []
    with threadpool_limits(1, "blas"):  # the order of sums, and so their last bits, depend on threads
        for family in bank.families:
            opposes = family in bank.opposing
            basis = _basis(family, OPPOSING_ERROR if opposes else PRIMARY_ERROR)
            levels = [spectra(level, basis.odd, side) for level in basis.levels]
            scales_per_sum = _SCALES_PER_SUM if opposes else bank.scales
            filters.append(_Filters(basis, levels, math.ceil(len(basis.weights) / scales_per_sum)))
    return filters


@lru_cache(maxsize=16)
def _rules(detector: SingleDetector) -> primary.Rules:
    bank, steps = detector.bank, primary.SHIFT_STEPS
    past_best = np.arange(-bank.scales * steps, (bank.scales + 1) * steps + 2) / steps
    ideal = bank.ideal_response(past_best).astype(np.float32)
    return primary.Rules(
        kind={"edge": primary.EDGE, "tensor": primary.TENSOR}.get(bank.kind, primary.SIZED),
        is_curve=bank.kind in ("edge", "ridge"),
        bounded=bool(ideal.min() >= 0),
        scales=np.array(detector.searched_scales),
        directions=np.flatnonzero(bank.steering.searched[: len(bank.primary.directions)]),
        ideal=ideal,
        least_ideal_sum=bank.least_mean_response * bank.scales,
        polarity=POLARITY_SIGNS[getattr(detector, "polarity", "both")],
        drop_end_scales=getattr(detector, "drop_end_scales", False),
        symmetry_step=getattr(detector, "symmetry_step", 1),
    )


def _finish_blobs(
    image: Pyramid, detector: SingleDetector, others: list[_Filters], candidates: np.ndarray, count: int
) -> int:
    """Take each opposing family's share from the candidates, and refine the widths of those that are left."""
    bank = detector.bank
    for filters, penalty in zip(others[: len(bank.opposing)], DISC_PENALTIES, strict=False):
        if not count:
            break
        responses, work = filters.respond(image), filters.work()
        if bank.kind == "disc":
            opposing.oppose_discs(responses, filters.mix, *penalty, *work, candidates, count)
        else:
            assert isinstance(detector, Blobs)
            steps = detector.symmetry_step, detector.twin_step
            opposing.oppose_tensors(responses, filters.mix, *steps, *work, candidates, count)
        count = opposing.keep_positive(candidates, count)
    _refine_discs(image, bank, others[-1], candidates, count)
    return count


def _refine_discs(image: Pyramid, bank: Bank, rim: _Filters, candidates: np.ndarray, count: int) -> None:
    if bank.rim and count:
        ratio = RIM_STEPS_PER_OCTAVE / bank.scales_per_octave
        refine_widths(rim.respond(image), rim.mix, ratio, *rim.work(), candidates, count)


def _filters_for(image: Pyramid, bank: Bank, cell: int) -> list[_Filters]:
    return prepare(bank, min(cell, max(1 << (max(image.shape) - 1).bit_length(), _SMALLEST_SIDE)))


def match(window: np.ndarray, detector: SingleDetector, beta: float, cell: int) -> Matches:
    """Measure a window of unit intensity range, but for a margin of the bank's halo."""
    bank, rules, image = detector.bank, _rules(detector), Pyramid(window, detector.bank.halo)
    first, *others = _filters_for(image, bank, cell)
    responses = first.respond(image)
    against, opposed = (others[0], others[0].respond(image, "opposing")) if rules.is_curve else (first, responses)
    mixers, rows = (first.mix, first.sums, against.sums), 2 * responses.blocks
    bench = screening.bench((first.basis.rank, against.basis.rank), *mixers)
    candidates = scratch("candidates", (responses.strips * rows * LANES + BLOCK, LANES))
    count = screening.find_candidates(
        responses, opposed, mixers, against.by_direction, rules, np.float32(beta), bench, candidates
    )
    if not rules.is_curve:
        count = _finish_blobs(image, detector, others, candidates, count)

    return _matches(candidates[:count], rows, image.shape)


def match_at(window: np.ndarray, detector: SingleDetector, wanted: np.ndarray, cell: int) -> Matches:
    """Likewise at the wanted pixels, whatever their measure. That is not computed, and given as 1."""
    bank, image = detector.bank, Pyramid(window, detector.bank.halo)
    first, *others = _filters_for(image, bank, cell)
    responses = first.respond(image)
    rows = 2 * responses.blocks
    strips = np.pad(wanted, [(0, rows - len(wanted)), (0, -wanted.shape[1] % LANES)]).reshape(rows, -1, LANES)
    positions = np.flatnonzero(strips.swapaxes(0, 1))
    candidates = np.ones((len(positions), LANES), np.float32)
    candidates[:, primary.POSITION] = positions
    work = scratch("work", (primary.WORK_ROWS + 2 * first.mix.scales, BLOCK))
    primary.fit_at(responses, first.mix, _rules(detector), *first.work(), work, candidates)
    _refine_discs(image, bank, others[-1], candidates, len(candidates))
    return _matches(candidates, rows, image.shape)


def _matches(kept: np.ndarray, rows: int, shape: tuple[int, ...]) -> Matches:
    """`rows` is the height of a strip."""
    position = kept[:, primary.POSITION].astype(np.uint32)
    strip, row = np.divmod(position // LANES, np.uint32(rows))
    column = strip * LANES + position % LANES
    inside = (row < shape[0]) & (column < shape[1])  # strips and blocks may overhang the cell
    kept = np.compress(inside, kept, 0)
    return Matches(
        rows=row[inside],
        columns=column[inside],
        measure=kept[:, primary.EVIDENCE] / kept[:, primary.EXPECTED],
        direction=kept[:, primary.DIRECTION].astype(np.intp),
        turn=kept[:, primary.TURN],
        scale=kept[:, primary.SCALE],
        height=kept[:, primary.HEIGHT],
    )
