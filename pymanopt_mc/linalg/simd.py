"""Vectors of eight doubles for Numba kernels, and tiles of eight such vectors.

LLVM does not vectorise across gathered rows by itself, so the kernels say it with these types. It
maps them to whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.

Arrays must be C-contiguous, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_VECTOR = _VectorType("pymanopt_mc.vector")
_TILE = types.UniTuple(_VECTOR, LANES)
_POSITIONS = types.UniTuple(types.int64, LANES)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, free of the GIL, and cached on disk if there is a place for it."""
    # Kernels allocate nothing, so they can do without reference counts, which are atomic and slow.
    options = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels into each of its callers."""
    return numba.njit(
        function,
        _nrt=False,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )


class _Call:
    """The arguments of an instruction, and ways to build on them."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.values = signature.args, values

    def integer(self, argument: int) -> Any:
        return self.context.cast(
            self.builder, self.values[argument], self.types[argument], types.int64
        )

    def array(self) -> Any:
        return self.context.make_array(self.types[0])(self.context, self.builder, self.values[0])

    def width(self) -> Any:
        return self.builder.extract_value(self.array().shape, 1)

    def address(self, offset: Any, row: Any = None) -> Any:
        """Point to an element of the array that is the first argument."""
        if row is not None:
            offset = self.builder.add(self.builder.mul(row, self.width()), offset)
        return self.builder.gep(self.array().data, [offset], inbounds=True)

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    def parts(self, argument: int) -> Any:
        return cgutils.unpack_tuple(self.builder, self.values[argument], LANES)

    def pack(self, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, parts)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, LANES)(lanes))

    def lane(self, vector: Any, lane: int) -> Any:
        return self.shuffle(vector, vector, [lane] * LANES)

    def splat(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        return self.lane(self.builder.insert_element(empty, scalar, _I32(0)), 0)

    def collect(self, addresses: list[Any]) -> Any:
        vector = _DOUBLES(None)
        for lane, address in enumerate(addresses):
            vector = self.builder.insert_element(vector, self.builder.load(address), _I32(lane))
        return vector

    def masked(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        name = f"llvm.masked.{name}.v8f64.p0"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), arguments
        )

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.VectorType(_I64, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", lanes, self.splat(count))

    def within_row(self, row: Any) -> tuple[Any, Any]:
        """The address of (row, third argument) in the first, and the lanes that stay in the row."""
        address = self.builder.bitcast(self.address(self.integer(2), row), _DOUBLES.as_pointer())
        return address, self.first_lanes(self.builder.sub(self.width(), self.integer(2)))

    def load_within(self, row: Any) -> Any:
        address, lanes = self.within_row(row)
        return self.masked("load", _DOUBLES, address, _I32(8), lanes, _DOUBLES(None))

    def store_within(self, row: Any, vector: Any) -> None:
        address, lanes = self.within_row(row)
        self.masked("store", ir.VoidType(), vector, address, _I32(8), lanes)

    def llvm(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v8f64")
        return self.builder.call(function, arguments)


def _instruction(result: Any) -> Callable[[Callable[[_Call], Any]], Any]:
    """Turn a function that emits LLVM code into one that kernels can call."""

    def decorate(emit: Callable[[_Call], Any]) -> Any:
        def typed(_: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                unpacked = cgutils.unpack_tuple(builder, values[0], len(arguments))
                value = emit(_Call(context, builder, result(*arguments), unpacked))
                return context.get_dummy_value() if value is None else value

            return result(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__ = typed.__qualname__ = emit.__name__
        return intrinsic(typed)

    return decorate


@_instruction(_VECTOR)
def splat(call: _Call) -> Any:
    """splat(x): the float x in every lane."""
    return call.splat(call.values[0])


@_instruction(_VECTOR)
def load(call: _Call) -> Any:
    """load(matrix, i, c): matrix[i, c : c + 8]."""
    return call.load(call.address(call.integer(2), call.integer(1)))


@_instruction(types.none)
def store(call: _Call) -> None:
    """store(matrix, i, c, vector): matrix[i, c : c + 8] = vector."""
    address = call.address(call.integer(2), call.integer(1))
    call.builder.store(
        call.values[3], call.builder.bitcast(address, _DOUBLES.as_pointer()), align=8
    )


@_instruction(_VECTOR)
def load_within(call: _Call) -> Any:
    """load_within(matrix, i, c): as `load`, with zeros past the end of the row."""
    return call.load_within(call.integer(1))


@_instruction(types.none)
def store_within(call: _Call) -> None:
    """store_within(matrix, i, c, vector): as `store`, but never past the end of the row."""
    call.store_within(call.integer(1), call.values[3])


@_instruction(_VECTOR)
def load_entries(call: _Call) -> Any:
    """load_entries(array, e): array[e : e + 8], or ones if the array is None."""
    if call.types[0] == types.none:
        return _DOUBLES([1.0] * LANES)
    return call.load(call.address(call.integer(1)))


@_instruction(_POSITIONS)
def load_positions(call: _Call) -> Any:
    """load_positions(array, e): array[e : e + 8], from 32-bit integers."""
    builder, start = call.builder, call.integer(1)
    addresses = [call.address(builder.add(start, _I64(lane))) for lane in range(LANES)]
    return call.pack([builder.zext(builder.load(address), _I64) for address in addresses])


@_instruction(_VECTOR)
def keep_first(call: _Call) -> Any:
    """keep_first(vector, count): the vector, with zeros from lane `count` on."""
    return call.builder.select(call.first_lanes(call.integer(1)), call.values[0], _DOUBLES(None))


@_instruction(_TILE)
def zero_tile(call: _Call) -> Any:
    """zero_tile(): a tile of zeros."""
    return call.pack([_DOUBLES(None)] * LANES)


@_instruction(_TILE)
def gather(call: _Call) -> Any:
    """gather(matrix, positions, c): the tile matrix[positions, c : c + 8]."""
    return call.pack([call.load(call.address(call.integer(2), row)) for row in call.parts(1)])


@_instruction(_POSITIONS)
def consecutive(call: _Call) -> Any:
    """consecutive(first, last): eight positions from the first on, repeating the last."""
    builder, first, last = call.builder, call.integer(0), call.integer(1)
    positions = [builder.add(first, _I64(lane)) for lane in range(LANES)]
    return call.pack(
        [builder.select(builder.icmp_signed("<", i, last), i, last) for i in positions]
    )


@_instruction(_TILE)
def gather_within(call: _Call) -> Any:
    """gather_within(matrix, positions, c): as `gather`, with zeros past the ends of the rows."""
    return call.pack([call.load_within(row) for row in call.parts(1)])


@_instruction(types.none)
def scatter_within(call: _Call) -> None:
    """scatter_within(matrix, positions, c, tile): `store_within` for each row of a tile."""
    for row, vector in zip(call.parts(1), call.parts(3), strict=True):
        call.store_within(row, vector)


@_instruction(_TILE)
def add_outer(call: _Call) -> Any:
    """add_outer(total, column, row): total + column[:, None] * row[None, :]."""
    rows = enumerate(call.parts(0))
    column, row = call.values[1:]
    return call.pack([call.llvm("fmuladd", call.lane(column, b), row, total) for b, total in rows])


@_instruction(_VECTOR)
def gather_column(call: _Call) -> Any:
    """gather_column(matrix, positions, c): the vector matrix[positions, c]."""
    return call.collect([call.address(call.integer(2), row) for row in call.parts(1)])


@_instruction(_VECTOR)
def gather_row(call: _Call) -> Any:
    """gather_row(matrix, i, positions): the vector matrix[i, positions]."""
    return call.collect([call.address(column, call.integer(1)) for column in call.parts(2)])


@_instruction(_TILE)
def multiply_add(call: _Call) -> Any:
    """multiply_add(total, tile, vector): total + tile * vector[None, :]."""
    pairs = zip(call.parts(0), call.parts(1), strict=True)
    return call.pack([call.llvm("fmuladd", row, call.values[2], total) for total, row in pairs])


@_instruction(_TILE)
def scale_rows(call: _Call) -> Any:
    """scale_rows(tile, vector): tile * vector[:, None]."""
    rows = enumerate(call.parts(0))
    return call.pack([call.builder.fmul(row, call.lane(call.values[1], b)) for b, row in rows])


@_instruction(_VECTOR)
def combine(call: _Call) -> Any:
    """combine(total, vector, tile): total + vector @ tile."""
    total = call.values[0]
    for b, row in enumerate(call.parts(2)):
        total = call.llvm("fmuladd", call.lane(call.values[1], b), row, total)
    return total


@_instruction(_VECTOR)
def row_sums(call: _Call) -> Any:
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


@_instruction(types.float64)
def total(call: _Call) -> Any:
    """total(vector): the sum of the lanes."""
    vector = call.values[0]
    for span in (4, 2, 1):
        swapped = call.shuffle(vector, vector, [lane ^ span for lane in range(LANES)])
        vector = call.builder.fadd(vector, swapped)
    return call.builder.extract_element(vector, _I32(0))


@_instruction(types.float64)
def extract(call: _Call) -> Any:
    """extract(vector, lane): one lane."""
    return call.builder.extract_element(call.values[0], call.integer(1))


@_instruction(_VECTOR)
def square_root(call: _Call) -> Any:
    """square_root(vector), lane by lane."""
    return call.llvm("sqrt", call.values[0])


@_instruction(_VECTOR)
def maximum(call: _Call) -> Any:
    """maximum(a, b), lane by lane."""
    return call.llvm("maxnum", *call.values)


@_instruction(types.int64)
def claim(call: _Call) -> Any:
    """claim(counter): the next block of work; threads that share a counter never get the same."""
    return call.builder.atomic_rmw("add", call.address(_I64(0)), _I64(1), "monotonic")


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    @_instruction(_VECTOR)
    def apply(call: _Call) -> Any:
        return getattr(call.builder, name)(*call.values, flags=("contract",))

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == b == _VECTOR else None

    overload(operation)(select)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
