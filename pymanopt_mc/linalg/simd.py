"""Explicit vectors for Numba kernels, since LLVM does not vectorise across gathered rows by itself.

A batch has a number for each of eight entries or rows, a strip is a register's worth of one row,
and a tile has a strip of each of eight rows. Arrays must be C-contiguous; nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import overload

from pymanopt_mc.linalg.compiler import (
    BATCH,
    BATCH_TYPE,
    HAS_AVX512,
    I32,
    I64,
    POSITIONS_TYPE,
    ROWS_TYPE,
    STRIP,
    STRIP_TYPE,
    TILE_TYPE,
    Call,
    doubles,
    inlined,
    instruction,
)

# The least row that the instructions named `within` can take. Only AVX-512 masks lanes cheaply.
NARROWEST = 1 if HAS_AVX512 else STRIP


@instruction(BATCH_TYPE)
def splat(call: Call) -> Any:
    """splat(x): a batch with the float x in every lane."""
    return call.splat(call.values[0], BATCH)


@instruction(STRIP_TYPE)
def zero_strip(call: Call) -> Any:
    """zero_strip(): a strip of zeros."""
    call.keep_loops_rolled()
    return doubles(STRIP)(None)


@instruction(TILE_TYPE)
def zero_tile(call: Call) -> Any:
    """zero_tile(): a tile of zeros."""
    return call.pack([doubles(STRIP)(None)] * BATCH)


@instruction(BATCH_TYPE)
def load(call: Call) -> Any:
    """load(matrix, i, c): the batch that starts at matrix[i, c]."""
    return call.load(call.address(call.integer(2), call.integer(1)), BATCH)


@instruction(STRIP_TYPE)
def load_strip(call: Call) -> Any:
    """load_strip(matrix, i, c): the strip that starts at matrix[i, c]."""
    return call.load(call.address(call.integer(2), call.integer(1)), STRIP)


@instruction(types.none)
def store(call: Call) -> None:
    """store(matrix, i, c, vector): write a batch or a strip from matrix[i, c] on."""
    call.store(call.address(call.integer(2), call.integer(1)), call.values[3])


@instruction(types.none)
def keep_rolled(call: Call) -> None:
    """keep_rolled(): tell LLVM not to unroll the loops around this call."""
    call.keep_loops_rolled()


@inlined
def strip_start(c: int, width: int) -> int:
    """Move a row's last strip back, so that it overlaps its neighbour and not the next row."""
    return max(min(c, width - STRIP), 0)


@instruction(STRIP_TYPE)
def load_within(call: Call) -> Any:
    """load_within(matrix, i, c): the strip from a `strip_start`, with zeros past a narrow row."""
    return call.load_within(call.integer(1))


@instruction(TILE_TYPE)
def gather_within(call: Call) -> Any:
    """gather_within(matrix, positions, c): `load_within` for each row of a tile."""
    return call.pack([call.load_within(row) for row in call.parts(1)])


@instruction(types.none)
def scatter_within(call: Call) -> None:
    """scatter_within(matrix, positions, c, tile): write what `gather_within` reads."""
    for row, strip in zip(call.parts(1), call.parts(3), strict=True):
        call.store_within(row, strip)


@inlined
def copy_row(source: Any, i: int, target: Any, j: int, offset: int, count: int) -> None:
    """target[j, offset : offset + count] = source[i, :count]."""
    if count < STRIP:
        for c in range(STRIP - 1):
            if c < count:
                target[j, offset + c] = source[i, c]
    else:
        for c in range(0, count - STRIP, STRIP):
            keep_rolled()
            store(target, j, offset + c, load_strip(source, i, c))
        store(target, j, offset + count - STRIP, load_strip(source, i, count - STRIP))


@instruction(BATCH_TYPE)
def load_entries(call: Call) -> Any:
    """load_entries(array, e): the batch that starts at array[e], or ones if the array is None."""
    if call.types[0] == types.none:
        return doubles(BATCH)([1.0] * BATCH)
    return call.load(call.address(call.integer(1)), BATCH)


@instruction(POSITIONS_TYPE)
def load_positions(call: Call) -> Any:
    """load_positions(array, e): array[e : e + 8], from 32-bit integers."""
    builder, start = call.builder, call.integer(1)
    addresses = [call.address(builder.add(start, I64(lane))) for lane in range(BATCH)]
    return call.pack([builder.zext(builder.load(address), I64) for address in addresses])


@instruction(POSITIONS_TYPE)
def consecutive(call: Call) -> Any:
    """consecutive(first, last): eight positions from the first on, repeating the last."""
    builder, first, last = call.builder, call.integer(0), call.integer(1)
    positions = [builder.add(first, I64(lane)) for lane in range(BATCH)]
    return call.pack(
        [builder.select(builder.icmp_signed("<", i, last), i, last) for i in positions]
    )


@instruction(BATCH_TYPE)
def keep_first(call: Call) -> Any:
    """keep_first(batch, count): the batch, with zeros from lane `count` on."""
    lanes = call.first_lanes(call.integer(1))
    return call.builder.select(lanes, call.values[0], doubles(BATCH)(None))


@instruction(ROWS_TYPE)
def rows_at(call: Call) -> Any:
    """rows_at(matrix, positions): the addresses of these rows."""
    return call.pack([call.address(I64(0), row) for row in call.parts(1)])


@instruction(TILE_TYPE)
def gather(call: Call) -> Any:
    """gather(rows, c): the tile that starts at column c."""
    call.keep_loops_rolled()
    return call.pack([call.load(address, STRIP) for address in call.along_rows()])


@instruction(types.none)
def prefetch(call: Call) -> None:
    """prefetch(rows, c): ask the cache for the lines that hold column c."""
    call.keep_loops_rolled()
    for address in call.along_rows():
        call.llvm("prefetch.p0", ir.VoidType(), address, I32(0), I32(3), I32(1))


@instruction(BATCH_TYPE)
def gather_column(call: Call) -> Any:
    """gather_column(rows, c): the batch of column c."""
    return call.collect(call.along_rows())


@instruction(TILE_TYPE)
def spread_column(call: Call) -> Any:
    """spread_column(rows, c): the tile whose strips repeat the numbers of column c."""
    call.keep_loops_rolled()
    return call.pack([call.splat(call.builder.load(at), STRIP) for at in call.along_rows()])


@instruction(TILE_TYPE)
def spread_row(call: Call) -> Any:
    """spread_row(matrix, i, positions): the tile whose strips repeat matrix[i, positions]."""
    call.keep_loops_rolled()
    addresses = [call.address(column, call.integer(1)) for column in call.parts(2)]
    return call.pack([call.splat(call.builder.load(address), STRIP) for address in addresses])


@instruction(TILE_TYPE)
def spread(call: Call) -> Any:
    """spread(batch): the tile whose strips repeat the batch's numbers."""
    return call.pack([call.spread(call.values[0], lane) for lane in range(BATCH)])


@instruction(TILE_TYPE)
def multiply_add(call: Call) -> Any:
    """multiply_add(total, tile, strip): total + tile * strip[None, :]."""
    pairs = zip(call.parts(0), call.parts(1), strict=True)
    return call.pack([call.math("fmuladd", row, call.values[2], total) for total, row in pairs])


@instruction(TILE_TYPE)
def times(call: Call) -> Any:
    """times(a, b): the product of two tiles, entry by entry."""
    return call.pack(list(map(call.builder.fmul, call.parts(0), call.parts(1))))


@instruction(STRIP_TYPE)
def combine(call: Call) -> Any:
    """combine(total, a, b): total + (a * b).sum(axis=0), for two tiles."""
    # Two short chains, neither of which waits for the total.
    pairs = list(zip(call.parts(1), call.parts(2), strict=True))
    halves = [call.builder.fmul(*pair) for pair in pairs[:2]]
    for row, pair in enumerate(pairs[2:]):
        halves[row % 2] = call.math("fmuladd", *pair, halves[row % 2])
    return call.builder.fadd(call.values[0], call.builder.fadd(*halves))


@instruction(BATCH_TYPE)
def row_sums(call: Call) -> Any:
    """row_sums(tile): tile.sum(axis=1), in rounds that each merge pairs of rows."""
    rows, span = call.parts(0), 1
    while span < STRIP:
        own = [lane + STRIP * bool(lane & span) for lane in range(STRIP)]
        other = [(lane ^ span) + STRIP * bool(lane & span) for lane in range(STRIP)]
        rows = [
            call.builder.fadd(call.shuffle(a, b, own), call.shuffle(a, b, other))
            for a, b in zip(rows[::2], rows[1::2], strict=True)
        ]
        span *= 2
    return call.shuffle(rows[0], rows[-1], list(range(BATCH)))


@instruction(types.float64)
def total(call: Call) -> Any:
    """total(batch): the sum of the lanes."""
    batch = call.values[0]
    for span in (4, 2, 1):
        swapped = call.shuffle(batch, batch, [lane ^ span for lane in range(BATCH)])
        batch = call.builder.fadd(batch, swapped)
    return call.builder.extract_element(batch, I32(0))


@instruction(types.float64)
def extract(call: Call) -> Any:
    """extract(batch, lane): one lane."""
    return call.builder.extract_element(call.values[0], call.integer(1))


@instruction(BATCH_TYPE)
def square_root(call: Call) -> Any:
    """square_root(batch), lane by lane."""
    return call.math("sqrt", call.values[0])


@instruction(BATCH_TYPE)
def maximum(call: Call) -> Any:
    """maximum(a, b), lane by lane."""
    return call.math("maxnum", *call.values)


@instruction(types.int64)
def claim(call: Call) -> Any:
    """claim(counter): the next block of work; threads that share a counter never get the same."""
    return call.builder.atomic_rmw("add", call.address(I64(0)), I64(1), "monotonic")


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    @instruction(BATCH_TYPE)
    def apply(call: Call) -> Any:
        return getattr(call.builder, name)(*call.values, flags=("contract",))

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == b == BATCH_TYPE else None

    overload(operation)(select)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
