"""A 1-D FFT of one line a vector lane, for lengths with the factors 2, 3 and 5.

SciPy's wheels transform four numbers at a time and put the frequencies in order. A convolution
needs no order, and with full vectors it runs several times as fast (docs/benchmarks.md).

A line is stored as complex vectors: a vector of real parts, then one of imaginary parts. A pass
over it does butterflies as large as the registers hold, whose code `_dft` writes out.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from gpudeconv.backend.cpu.jit import paste
from gpudeconv.backend.cpu.numba_internals import for_range
from gpudeconv.backend.cpu.simd import VECTOR_BYTES, Emitter, lanes_of

_RADICES = (2, 3, 4, 5, 6, 8, 9, 10, 12, 16) if VECTOR_BYTES == 64 else (2, 3, 4, 5, 6, 8)
_PLAIN, _TURN_AFTER, _TURN_BEFORE = range(3)  # where a pass applies its twiddles


class TransformPlan(NamedTuple):
    passes: ndarray  # for each its radix, the gap in a butterfly, and its first twiddle
    twiddles: ndarray  # real and imaginary parts, in the order of their use
    positions: ndarray  # where each frequency ends up


@cache
def _factorise(size: int) -> tuple[int, ...]:
    """Into the fewest radices, as even as they can be. The largest, last, needs no twiddles."""
    if size == 1:
        return ()
    options = [(*_factorise(size // radix), radix) for radix in _RADICES if size % radix == 0]
    if not options:
        raise ValueError(f"No transform has the factor {size}.")
    return tuple(sorted(min(options, key=lambda radices: (len(radices), sum(radices)))))


@cache
def plan(size: int, dtype: np.dtype) -> TransformPlan:
    passes, roots, gap = [], np.empty(0, complex), size
    frequencies, positions = np.arange(size), np.zeros(size, np.int64)
    for radix in _factorise(size):
        span, gap = gap, gap // radix
        passes.append((radix, gap, 2 * len(roots)))
        turns = np.outer(np.arange(gap), np.arange(1, radix)) / span
        roots = np.append(roots, np.exp(-2j * np.pi * turns))
        frequencies, digits = np.divmod(frequencies, radix)
        positions += digits * gap
    table = np.array(passes, np.int64).reshape(-1, 3)
    return TransformPlan(table, roots.view(np.float64).astype(dtype), positions)


@dataclass(frozen=True)
class _Complex:
    """A complex vector in the code that is being written."""

    code: Emitter
    re: Any
    im: Any

    def __add__(self, other: "_Complex") -> "_Complex":
        plus = self.code.plus
        return _Complex(self.code, plus(self.re, other.re), plus(self.im, other.im))

    def __sub__(self, other: "_Complex") -> "_Complex":
        minus = self.code.minus
        return _Complex(self.code, minus(self.re, other.re), minus(self.im, other.im))

    def __mul__(self, other: "_Complex | complex") -> "_Complex":
        code, times = self.code, self.code.times
        if not isinstance(other, _Complex):
            if cmath.isclose(other, -1j):
                return _Complex(code, self.im, times(self.re, code.constant(-1.0)))
            if not other.imag:
                factor = code.constant(other.real)
                return _Complex(code, times(self.re, factor), times(self.im, factor))
            other = _Complex(code, code.constant(other.real), code.constant(other.imag))
        re = code.minus(times(self.re, other.re), times(self.im, other.im))
        return _Complex(code, re, code.plus(times(self.re, other.im), times(self.im, other.re)))


def _dft(x: list[_Complex]) -> list[_Complex]:
    size = len(x)
    if size == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if size in (3, 5):
        return _prime_dft(x)
    rows = next(n for n in (4, 2, 3) if size % n == 0 and n < size)
    columns = size // rows
    if math.gcd(rows, columns) == 1:  # Good's mapping needs no twiddles
        inner = [
            _dft([x[(columns * a + rows * b) % size] for a in range(rows)]) for b in range(columns)
        ]
        outer = [_dft([each[k] for each in inner]) for k in range(rows)]
        return [outer[k % rows][k % columns] for k in range(size)]
    inner, root = [_dft(x[b::columns]) for b in range(columns)], cmath.exp(-2j * math.pi / size)
    outer = [_dft([each[k] * root ** (b * k) for b, each in enumerate(inner)]) for k in range(rows)]
    return [outer[k % rows][k // rows] for k in range(size)]


def _prime_dft(x: list[_Complex]) -> list[_Complex]:
    """Frequencies k and -k share their products."""
    half, angle = range(1, len(x) // 2 + 1), 2 * math.pi / len(x)
    sums, gaps = ({j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half})
    result = [reduce(add, sums.values(), x[0])] * len(x)
    for k in half:
        even = reduce(add, (sums[j] * math.cos(angle * j * k) for j in half), x[0])
        odd = reduce(add, (gaps[j] * math.sin(angle * j * k) for j in half)) * -1j
        result[k], result[-k] = even + odd, even - odd
    return result


@intrinsic
def _run_pass(typing: Any, line: Any, twiddles: Any, places: Any) -> Any:
    """`places`: of the real and imaginary parts, the radix, turn, gap, blocks and first twiddle."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (values, roots, numbers) = Emitter(context, builder, line), arguments
        re, im, radix, turn, gap, blocks, first = (
            builder.extract_value(numbers, index) for index in range(7)
        )

        def write_butterfly(size: int, how: int, place: Any, j: Any, gap: Any) -> None:
            def turned(x: list[_Complex]) -> list[_Complex]:
                parts = [
                    code.splat(roots, code.index(first, j, 2 * size - 2, k))
                    for k in range(2 * size - 2)
                ]
                return [
                    x[0],
                    *(v * _Complex(code, *parts[2 * k :][:2]) for k, v in enumerate(x[1:])),
                ]

            rows = [code.index(place, gap, k) for k in range(size)]
            at = [[code.index(part, row, 2 * code.lanes) for part in (re, im)] for row in rows]
            x = [_Complex(code, code.load(values, a), code.load(values, b)) for a, b in at]
            x = _dft(turned(x) if how == _TURN_BEFORE else x)
            for (a, b), value in zip(at, turned(x) if how == _TURN_AFTER else x, strict=True):
                code.store(values, a, value.re)
                code.store(values, b, value.im)

        for size, how in product(_RADICES, (_PLAIN, _TURN_AFTER, _TURN_BEFORE)):
            with builder.if_then(builder.and_(code.equals(radix, size), code.equals(turn, how))):
                own_gap = gap.type(1) if how == _PLAIN else gap
                with for_range(builder, blocks) as block, for_range(builder, own_gap) as j:
                    place = code.index(j.index, builder.mul(block.index, own_gap), size)
                    write_butterfly(size, how, place, j.index, own_gap)

    return types.none(line, twiddles, types.UniTuple(types.intp, 7)), generate


@paste
def transform(line: ndarray, first: int, steps: tuple, inverse: bool) -> None:
    """Transform the line at flat index `first` in place, without normalising.

    Forward is decimation in frequency. The inverse runs the same passes backwards with the
    twiddles first, and with real and imaginary parts swapped, which turns the exponent's sign.
    """
    passes, twiddles, positions = steps
    re, im = (first + lanes_of(line), first) if inverse else (first, first + lanes_of(line))
    for count in range(len(passes)):
        index = len(passes) - 1 - count if inverse else count
        radix, gap = passes[index, 0], passes[index, 1]
        turn = _PLAIN if gap == 1 else _TURN_BEFORE if inverse else _TURN_AFTER
        blocks = len(positions) // (radix * gap)
        _run_pass(line, twiddles, (re, im, radix, turn, gap, blocks, passes[index, 2]))
