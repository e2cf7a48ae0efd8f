"""Explicit vectors for Numba kernels, since LLVM does not vectorise across gathered rows by itself.

A vector has four numbers: a strip of one row, or a batch with a number for each of four entries.
A tile has a strip of each of four rows. A row is given by its address. Arrays must be
C-contiguous; nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from pymanopt_mc._kernels.instructions import (
    DOUBLES,
    I32,
    I64,
    LANES,
    LIKE_FIRST,
    PAIR,
    POSITIONS,
    ROW,
    ROWS,
    TILE,
    VECTOR,
    Call,
    VectorType,
    instruction,
)


@instruction(ROW)
def row(call: Call) -> Any:
    """row(matrix, i): the address of a row."""
    return call.row(call.integer(1))


@instruction(ROW)
def workspace(call: Call) -> Any:
    """workspace(scratch, i, strips): room for a vector for each item of the tuple `strips`.

    LLVM keeps them in registers. If the tuple is empty, the room is row i of the scratch.
    """
    call.align_stack()
    if not len(call.types[2]):
        return call.row(call.integer(1))
    vectors = cgutils.alloca_once(call.builder, ir.ArrayType(DOUBLES, len(call.types[2])))
    return call.builder.bitcast(vectors, DOUBLES.element.as_pointer())


@instruction(VECTOR)
def splat(call: Call) -> Any:
    """splat(x): a vector with the float x in every lane."""
    return call.splat(call.values[0])


@instruction(VECTOR)
def zeros(call: Call) -> Any:
    """zeros(): a vector of zeros."""
    call.keep_loops_rolled()
    return DOUBLES(None)


@instruction(TILE)
def zero_tile(call: Call) -> Any:
    """zero_tile(): a tile of zeros, with the sign that lets LLVM leave out their addition."""
    return call.pack([DOUBLES([-0.0] * LANES)] * LANES)


@instruction(VECTOR)
def load(call: Call) -> Any:
    """load(row, c): row[c : c + 4]."""
    return call.load(call.at(call.values[0], call.integer(1)))


@instruction(types.none)
def store(call: Call) -> None:
    """store(row, c, vector): write row[c : c + 4]."""
    call.store(call.at(call.values[0], call.integer(1)), call.values[2])


def _strip_before(call: Call) -> tuple[Any, Any, Any]:
    """For the arguments (row, c, end): the strip's address, its room, and a branch on that.

    A whole strip takes the first branch, and the second goes lane by lane. Without AVX-512, AMD's
    processors take dozens of steps over a masked store, and Zen 1 is slow at a masked load too.
    """
    call.keep_loops_rolled()
    builder, room = call.builder, call.builder.sub(call.integer(2), call.integer(1))
    branch = builder.if_else(builder.icmp_signed(">=", room, I64(LANES)), True)
    return call.at(call.values[0], call.integer(1)), room, branch


@instruction(VECTOR)
def load_before(call: Call) -> Any:
    """load_before(row, c, end): `load`, with zeros in place of row[end:], which is not read."""
    builder, (start, room, branch) = call.builder, _strip_before(call)
    result = cgutils.alloca_once(builder, DOUBLES)
    with branch as (whole, partial):
        with whole:
            builder.store(call.load(start), result)
        with partial:
            builder.store(DOUBLES(None), result)
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", room, I64(lane))):
                    number = builder.load(call.at(start, I64(lane)), align=8)
                    strip = builder.insert_element(builder.load(result), number, I32(lane))
                    builder.store(strip, result)
    return builder.load(result)


@instruction(types.none)
def store_before(call: Call) -> None:
    """store_before(row, c, end, vector): `store`, but leave row[end:] alone."""
    builder, vector, (start, room, branch) = call.builder, call.values[3], _strip_before(call)
    with branch as (whole, partial):
        with whole:
            call.store(start, vector)
        with partial:
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", room, I64(lane))):
                    number = builder.extract_element(vector, I32(lane))
                    builder.store(number, call.at(start, I64(lane)), align=8)


@instruction(VECTOR)
def load_entries(call: Call) -> Any:
    """load_entries(array, e): array[e : e + 4], or ones if the array is None."""
    if call.types[0] == types.none:
        return DOUBLES([1.0] * LANES)
    return call.load(call.at(call.array().data, call.integer(1)))


@instruction(POSITIONS)
def load_positions(call: Call) -> Any:
    """load_positions(array, e): array[e : e + 4], from short integers that are not negative."""
    start = call.at(call.array().data, call.integer(1))
    numbers = [call.builder.load(call.at(start, I64(lane))) for lane in range(LANES)]
    return call.pack([call.builder.zext(number, I64) for number in numbers])


@instruction(POSITIONS)
def consecutive(call: Call) -> Any:
    """consecutive(first, last): four positions from the first on, repeating the last."""
    builder, first, last = call.builder, call.integer(0), call.integer(1)
    positions = [builder.add(first, I64(lane)) for lane in range(LANES)]
    return call.pack(
        [builder.select(builder.icmp_signed("<", i, last), i, last) for i in positions]
    )


@instruction(LIKE_FIRST)
def keep_first(call: Call) -> Any:
    """keep_first(batches, count): a vector or a tile, with zeros from lane `count` on."""
    builder, count, single = call.builder, call.integer(1), call.types[0] == VECTOR
    result = cgutils.alloca_once_value(builder, call.values[0])
    # Only a row's last batch needs the mask, and a branch costs the others less.
    with builder.if_then(builder.icmp_signed("<", count, I64(LANES)), False):
        call.keep_loops_rolled()
        batches = call.values[:1] if single else call.parts(0)
        kept = [builder.select(call.first_lanes(count), x, DOUBLES(None)) for x in batches]
        builder.store(kept[0] if single else call.pack(kept), result)
    return builder.load(result)


@instruction(ROWS)
def rows_at(call: Call) -> Any:
    """rows_at(matrix, positions[, width]): the rows' addresses. A constant width is quicker."""
    width = call.integer(2) if len(call.values) > 2 else None
    return call.pack([call.row(i, width) for i in call.parts(1)])


@instruction(TILE)
def gather(call: Call) -> Any:
    """gather(rows, c): the tile that starts at column c."""
    call.keep_loops_rolled()
    return call.pack([call.load(address) for address in call.along_rows()])


def _prefetch(call: Call, address: Any) -> None:
    pointer = call.builder.bitcast(address, DOUBLES.element.as_pointer())
    call.llvm("prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))


@instruction(types.none)
def prefetch(call: Call) -> None:
    """prefetch(rows, c): ask the cache for the lines that hold column c."""
    call.keep_loops_rolled()
    for address in call.along_rows():
        _prefetch(call, address)


@instruction(types.none)
def prefetch_item(call: Call) -> None:
    """prefetch_item(array, e): ask the cache for array.flat[e], which may lie past its end."""
    _prefetch(call, call.builder.gep(call.array().data, [call.integer(1)]))


@instruction(VECTOR)
def gather_column(call: Call) -> Any:
    """gather_column(rows, c): the batch of column c."""
    batch = DOUBLES(None)
    for lane, address in enumerate(call.along_rows()):
        batch = call.builder.insert_element(batch, call.builder.load(address), I32(lane))
    return batch


@instruction(TILE)
def spread_column(call: Call) -> Any:
    """spread_column(rows, c): the tile whose strips repeat the numbers of column c."""
    call.keep_loops_rolled()
    return call.pack([call.splat(call.builder.load(address)) for address in call.along_rows()])


@instruction(TILE)
def spread(call: Call) -> Any:
    """spread(batch): the tile whose strips repeat the batch's numbers."""
    batch = call.values[0]
    return call.pack([call.shuffle(batch, batch, [lane] * LANES) for lane in range(LANES)])


@instruction(TILE)
def spread_pairs(call: Call) -> Any:
    """spread_pairs(a, b): the tile whose strip e is (a[e], a[e], b[e], b[e])."""
    (a, b), lanes = call.values, [[e, e, LANES + e, LANES + e] for e in range(LANES)]
    return call.pack([call.shuffle(a, b, strip) for strip in lanes])


@instruction(TILE)
def multiply_add(call: Call) -> Any:
    """multiply_add(total, tile, strip): total + tile * strip[None, :]."""
    pairs = zip(call.parts(0), call.parts(1), strict=True)
    return call.pack([call.math("fmuladd", own, call.values[2], total) for total, own in pairs])


@instruction(LIKE_FIRST)
def add_gathered(call: Call) -> Any:
    """add_gathered(tiles, rows, c, strips): add `gather(rows, c)` times each strip to its tile.

    Going row by row, three tiles and their operands just fit in sixteen registers.
    """
    call.keep_loops_rolled()
    tiles = [call.unpack(tile) for tile in call.parts(0)]
    for lane, row in enumerate(call.parts(1)):
        factor = call.load(call.at(row, call.integer(2)))
        for tile, strip in zip(tiles, call.parts(3), strict=True):
            tile[lane] = call.math("fmuladd", factor, strip, tile[lane])
    return call.pack([call.pack(tile) for tile in tiles])


@instruction(TILE)
def times(call: Call) -> Any:
    """times(a, b): the product of two tiles, entry by entry."""
    return call.pack(list(map(call.builder.fmul, call.parts(0), call.parts(1))))


@instruction(VECTOR)
def combine(call: Call) -> Any:
    """combine(total, a, b): total + (a * b).sum(axis=0), for two tiles."""
    # With `total` added last, a running sum waits for one addition and not for four products.
    products = DOUBLES([-0.0] * LANES)
    for pair in zip(call.parts(1), call.parts(2), strict=True):
        products = call.math("fmuladd", *pair, products)
    return call.builder.fadd(call.values[0], products)


def _merged(call: Call, rows: list[Any], span: int) -> list[Any]:
    """Add the lanes that are `span` apart, which leaves room for two rows in each vector."""
    own = [lane + LANES * bool(lane & span) for lane in range(LANES)]
    other = [(lane ^ span) + LANES * bool(lane & span) for lane in range(LANES)]
    return [
        # The fence keeps LLVM from choosing the slow horizontal addition.
        call.builder.fadd(
            call.shuffle(a, b, own), call.math("arithmetic.fence", call.shuffle(a, b, other))
        )
        for a, b in zip(rows[::2], rows[1::2], strict=True)
    ]


def _halves(call: Call, a: Any, b: Any) -> Any:
    return call.pack([call.shuffle(a, b, [0, 1, 4, 5]), call.shuffle(a, b, [2, 3, 6, 7])])


@instruction(PAIR)
def halves(call: Call) -> Any:
    """halves(a, b): the first halves of two vectors side by side, and their second halves."""
    return _halves(call, *call.values)


@instruction(PAIR)
def half_sums(call: Call) -> Any:
    """half_sums(tile): tile[:, :2].sum(axis=1) and tile[:, 2:].sum(axis=1)."""
    return _halves(call, *_merged(call, call.parts(0), 1))


@instruction(VECTOR)
def row_sums(call: Call) -> Any:
    """row_sums(tile): tile.sum(axis=1)."""
    return _merged(call, _merged(call, call.parts(0), 1), 2)[0]


@instruction(types.float64)
def total(call: Call) -> Any:
    """total(vector): the sum of the lanes."""
    vector = call.values[0]
    for span in 2, 1:
        swapped = call.shuffle(vector, vector, [lane ^ span for lane in range(LANES)])
        vector = call.builder.fadd(vector, swapped)
    return call.builder.extract_element(vector, I32(0))


@instruction(VECTOR)
def square_root(call: Call) -> Any:
    """square_root(vector), lane by lane."""
    return call.math("sqrt", call.values[0])


@instruction(VECTOR)
def maximum(call: Call) -> Any:
    """maximum(a, b), lane by lane."""
    return call.math("maxnum", *call.values)


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    """Give vectors an operator. An `overload` would be compiled again in each process."""

    @type_callable(operation)  # type: ignore[untyped-decorator]
    def result(_: Any) -> Any:
        return lambda a, b: VECTOR if a == b == VECTOR else None

    @lower_builtin(operation, VectorType, VectorType)  # type: ignore[untyped-decorator]
    def emit(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*values, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
