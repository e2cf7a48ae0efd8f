"""Vectors of eight doubles for Numba kernels, and tiles of eight such vectors.

LLVM does not vectorise across gathered rows by itself, so the kernels say it with these types. It
maps them to whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.

Arrays must be C-contiguous, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from pymanopt_mc.linalg.compiler import (
    DOUBLES,
    I32,
    I64,
    LANES,
    POSITIONS,
    TILE,
    VECTOR,
    Call,
    instruction,
)


@instruction(VECTOR)
def splat(call: Call) -> Any:
    """splat(x): the float x in every lane."""
    return call.splat(call.values[0])


@instruction(VECTOR)
def load(call: Call) -> Any:
    """load(matrix, i, c): matrix[i, c : c + 8]."""
    return call.load(call.address(call.integer(2), call.integer(1)))


@instruction(types.none)
def store(call: Call) -> None:
    """store(matrix, i, c, vector): matrix[i, c : c + 8] = vector."""
    address = call.address(call.integer(2), call.integer(1))
    call.builder.store(call.values[3], call.builder.bitcast(address, DOUBLES.as_pointer()), align=8)


@instruction(VECTOR)
def load_within(call: Call) -> Any:
    """load_within(matrix, i, c): as `load`, with zeros past the end of the row."""
    return call.load_within(call.integer(1))


@instruction(types.none)
def store_within(call: Call) -> None:
    """store_within(matrix, i, c, vector): as `store`, but never past the end of the row."""
    call.store_within(call.integer(1), call.values[3])


@instruction(VECTOR)
def load_entries(call: Call) -> Any:
    """load_entries(array, e): array[e : e + 8], or ones if the array is None."""
    if call.types[0] == types.none:
        return DOUBLES([1.0] * LANES)
    return call.load(call.address(call.integer(1)))


@instruction(POSITIONS)
def load_positions(call: Call) -> Any:
    """load_positions(array, e): array[e : e + 8], from 32-bit integers."""
    builder, start = call.builder, call.integer(1)
    addresses = [call.address(builder.add(start, I64(lane))) for lane in range(LANES)]
    return call.pack([builder.zext(builder.load(address), I64) for address in addresses])


@instruction(VECTOR)
def keep_first(call: Call) -> Any:
    """keep_first(vector, count): the vector, with zeros from lane `count` on."""
    return call.builder.select(call.first_lanes(call.integer(1)), call.values[0], DOUBLES(None))


@instruction(TILE)
def zero_tile(call: Call) -> Any:
    """zero_tile(): a tile of zeros."""
    return call.pack([DOUBLES(None)] * LANES)


@instruction(TILE)
def gather(call: Call) -> Any:
    """gather(matrix, positions, c): the tile matrix[positions, c : c + 8]."""
    return call.pack([call.load(call.address(call.integer(2), row)) for row in call.parts(1)])


@instruction(POSITIONS)
def consecutive(call: Call) -> Any:
    """consecutive(first, last): eight positions from the first on, repeating the last."""
    builder, first, last = call.builder, call.integer(0), call.integer(1)
    positions = [builder.add(first, I64(lane)) for lane in range(LANES)]
    return call.pack(
        [builder.select(builder.icmp_signed("<", i, last), i, last) for i in positions]
    )


@instruction(TILE)
def gather_within(call: Call) -> Any:
    """gather_within(matrix, positions, c): as `gather`, with zeros past the ends of the rows."""
    return call.pack([call.load_within(row) for row in call.parts(1)])


@instruction(types.none)
def scatter_within(call: Call) -> None:
    """scatter_within(matrix, positions, c, tile): `store_within` for each row of a tile."""
    for row, vector in zip(call.parts(1), call.parts(3), strict=True):
        call.store_within(row, vector)


@instruction(TILE)
def add_outer(call: Call) -> Any:
    """add_outer(total, column, row): total + column[:, None] * row[None, :]."""
    rows = enumerate(call.parts(0))
    column, row = call.values[1:]
    return call.pack([call.llvm("fmuladd", call.lane(column, b), row, total) for b, total in rows])


@instruction(VECTOR)
def gather_column(call: Call) -> Any:
    """gather_column(matrix, positions, c): the vector matrix[positions, c]."""
    return call.collect([call.address(call.integer(2), row) for row in call.parts(1)])


@instruction(VECTOR)
def gather_row(call: Call) -> Any:
    """gather_row(matrix, i, positions): the vector matrix[i, positions]."""
    return call.collect([call.address(column, call.integer(1)) for column in call.parts(2)])


@instruction(TILE)
def multiply_add(call: Call) -> Any:
    """multiply_add(total, tile, vector): total + tile * vector[None, :]."""
    pairs = zip(call.parts(0), call.parts(1), strict=True)
    return call.pack([call.llvm("fmuladd", row, call.values[2], total) for total, row in pairs])


@instruction(TILE)
def scale_rows(call: Call) -> Any:
    """scale_rows(tile, vector): tile * vector[:, None]."""
    rows = enumerate(call.parts(0))
    return call.pack([call.builder.fmul(row, call.lane(call.values[1], b)) for b, row in rows])


@instruction(VECTOR)
def combine(call: Call) -> Any:
    """combine(total, vector, tile): total + vector @ tile."""
    total = call.values[0]
    for b, row in enumerate(call.parts(2)):
        total = call.llvm("fmuladd", call.lane(call.values[1], b), row, total)
    return total


@instruction(VECTOR)
def row_sums(call: Call) -> Any:
    """row_sums(tile): tile.sum(axis=1), in three rounds that each merge pairs of rows."""
    rows = call.parts(0)
    for span in (1, 2, 4):
        own = [lane + LANES * bool(lane & span) for lane in range(LANES)]
        other = [(lane ^ span) + LANES * bool(lane & span) for lane in range(LANES)]
        rows = [
            call.builder.fadd(call.shuffle(a, b, own), call.shuffle(a, b, other))
            for a, b in zip(rows[::2], rows[1::2], strict=True)
        ]
    return rows[0]


@instruction(types.float64)
def total(call: Call) -> Any:
    """total(vector): the sum of the lanes."""
    vector = call.values[0]
    for span in (4, 2, 1):
        swapped = call.shuffle(vector, vector, [lane ^ span for lane in range(LANES)])
        vector = call.builder.fadd(vector, swapped)
    return call.builder.extract_element(vector, I32(0))


@instruction(types.float64)
def extract(call: Call) -> Any:
    """extract(vector, lane): one lane."""
    return call.builder.extract_element(call.values[0], call.integer(1))


@instruction(VECTOR)
def square_root(call: Call) -> Any:
    """square_root(vector), lane by lane."""
    return call.llvm("sqrt", call.values[0])


@instruction(VECTOR)
def maximum(call: Call) -> Any:
    """maximum(a, b), lane by lane."""
    return call.llvm("maxnum", *call.values)


@instruction(types.int64)
def claim(call: Call) -> Any:
    """claim(counter): the next block of work; threads that share a counter never get the same."""
    return call.builder.atomic_rmw("add", call.address(I64(0)), I64(1), "monotonic")


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    @instruction(VECTOR)
    def apply(call: Call) -> Any:
        return getattr(call.builder, name)(*call.values, flags=("contract",))

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == b == VECTOR else None

    overload(operation)(select)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
