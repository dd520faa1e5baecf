"""The FFT's butterflies, written out as LLVM instructions for each radix.

A sample is one block: eight real parts, then eight imaginary ones. That is one register of AVX-512,
whose halves a product with i swaps, and two of AVX2, for which the swap is free.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from symfd_dask.measures.simd import BLOCK, LANES, Vector, address, broadcast, shuffle

RADICES = (3, 4, 5, 6, 8)
_SAMPLE = Vector(BLOCK)


@dataclass(frozen=True)
class _Sample:
    """Its arithmetic emits the instructions."""

    builder: Any
    value: Any

    def emit(self, instruction: str, other: Any) -> "_Sample":
        return _Sample(self.builder, getattr(self.builder, instruction)(self.value, other, flags=("contract",)))

    def __add__(self, other: "_Sample") -> "_Sample":
        return self.emit("fadd", other.value)

    def __sub__(self, other: "_Sample") -> "_Sample":
        return self.emit("fsub", other.value)

    def __mul__(self, factor: float) -> "_Sample":
        return self.emit("fmul", ir.Constant(_SAMPLE.llvm, [factor] * BLOCK))

    def times_i(self, factor: float = 1.0) -> "_Sample":
        return self._swapped().emit("fmul", ir.Constant(_SAMPLE.llvm, [-factor] * LANES + [factor] * LANES))

    def _swapped(self) -> "_Sample":
        lanes = [*range(LANES, BLOCK), *range(LANES)]
        return _Sample(self.builder, shuffle(self.builder, self.value, self.value, lanes))

    def turned(self, turns: float) -> "_Sample":
        if turns in (0, 0.25):
            return self.times_i() if turns else self
        return self * math.cos(2 * math.pi * turns) + self.times_i(math.sin(2 * math.pi * turns))

    def twiddled(self, cos: Any, sin: Any) -> "_Sample":
        cos, sin = (broadcast(self.builder, _SAMPLE.llvm, value) for value in (cos, sin))
        return self.emit("fmul", cos) + self.times_i().emit("fmul", sin)


def _transformed(samples: list[_Sample]) -> list[_Sample]:
    """The inverse DFT, without scaling."""
    size, first = len(samples), samples[0]
    if size % 2 == 0:
        even, odd = _transformed(samples[::2]), _transformed(samples[1::2])
        pairs = [
            (value, other.turned(index / size)) for index, (value, other) in enumerate(zip(even, odd, strict=True))
        ]
        return [value + other for value, other in pairs] + [value - other for value, other in pairs]
    half = range(1, size // 2 + 1)
    sums, differences = [samples[k] + samples[-k] for k in half], [samples[k] - samples[-k] for k in half]
    results = [sum(sums, first)] * size
    for index in half:
        angles = [2 * math.pi * index * k / size for k in half]
        middle = sum((value * math.cos(angle) for value, angle in zip(sums, angles, strict=True)), first)
        side, *more = (value.times_i(math.sin(angle)) for value, angle in zip(differences, angles, strict=True))
        side = sum(more, side)
        results[index], results[-index] = middle + side, middle - side
    return results


class _Emitter:
    """Reads and writes an intrinsic's arrays, which it names by their places among the arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self._context, self.builder, self._types, self._args = context, builder, signature.args, args

    def offset(self, start: Any, count: int, step: Any = 1) -> Any:
        step = start.type(step) if isinstance(step, int) else step
        return self.builder.add(start, self.builder.mul(step, start.type(count)))

    def _address(self, array: int, offset: Any, target: Any) -> Any:
        return address(self._context, self.builder, self._types[array], self._args[array], offset, target)

    def number(self, array: int, offset: Any) -> Any:
        return self.builder.load(
            self._address(array, offset, self._context.get_data_type(self._types[array].dtype))
        )

    def _place(self, index: int) -> Any:
        return self._address(1, self.offset(self._args[2], index, self._args[3]), _SAMPLE.llvm)

    def sample(self, index: int) -> _Sample:
        return _Sample(self.builder, self.builder.load(self._place(index), align=4))

    def butterfly(self, inputs: Callable[[int], _Sample]) -> None:
        """In place. The first arguments are the radix, the array, and the start and step of the samples."""
        builder, end = self.builder, self.builder.append_basic_block()
        switch = builder.switch(self._args[0], end)
        for radix in RADICES:
            switch.add_case(radix, case := builder.append_basic_block())
            builder.position_at_end(case)
            for index, result in enumerate(_transformed([inputs(index) for index in range(radix)])):
                builder.store(result.value, self._place(index), align=4)
            builder.branch(end)
        builder.position_at_end(end)


@intrinsic
def butterfly(_: Any, radix: Any, samples: Any, start: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = _Emitter(context, builder, signature, args)
        emit.butterfly(emit.sample)

    return types.none(types.intp, samples, types.intp, types.intp), generate


@intrinsic
def twiddled_butterfly(_: Any, radix: Any, samples: Any, start: Any, step: Any, twiddles: Any, offset: Any) -> Any:
    """Each sample but the first is multiplied by a cosine and sine from `twiddles`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = _Emitter(context, builder, signature, args)

        def twiddled(index: int) -> _Sample:
            factor = (emit.number(4, emit.offset(args[5], 2 * index - back)) for back in (2, 1))
            return emit.sample(index).twiddled(*factor) if index else emit.sample(0)

        emit.butterfly(twiddled)

    return types.none(types.intp, samples, types.intp, types.intp, twiddles, types.intp), generate


@intrinsic
def times_i(_: Any, sample: Any) -> Any:
    return sample(sample), lambda _, builder, __, args: _Sample(builder, args[0]).times_i().value
