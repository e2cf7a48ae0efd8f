"""How kernels are compiled, and how an instruction for them is built from LLVM code."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
I32, I64 = ir.IntType(32), ir.IntType(64)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


VECTOR = _VectorType("pymanopt_mc.vector")
TILE = types.UniTuple(VECTOR, LANES)
POSITIONS = types.UniTuple(types.int64, LANES)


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


class Call:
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
        return self.builder.load(self.builder.bitcast(address, DOUBLES.as_pointer()), align=8)

    def parts(self, argument: int) -> Any:
        return cgutils.unpack_tuple(self.builder, self.values[argument], LANES)

    def pack(self, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, parts)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(I32, LANES)(lanes))

    def lane(self, vector: Any, lane: int) -> Any:
        return self.shuffle(vector, vector, [lane] * LANES)

    def splat(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        return self.lane(self.builder.insert_element(empty, scalar, I32(0)), 0)

    def collect(self, addresses: list[Any]) -> Any:
        vector = DOUBLES(None)
        for lane, address in enumerate(addresses):
            vector = self.builder.insert_element(vector, self.builder.load(address), I32(lane))
        return vector

    def masked(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        name = f"llvm.masked.{name}.v8f64.p0"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), arguments
        )

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.VectorType(I64, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", lanes, self.splat(count))

    def within_row(self, row: Any) -> tuple[Any, Any]:
        """The address of (row, third argument) in the first, and the lanes that stay in the row."""
        address = self.builder.bitcast(self.address(self.integer(2), row), DOUBLES.as_pointer())
        return address, self.first_lanes(self.builder.sub(self.width(), self.integer(2)))

    def load_within(self, row: Any) -> Any:
        address, lanes = self.within_row(row)
        return self.masked("load", DOUBLES, address, I32(8), lanes, DOUBLES(None))

    def store_within(self, row: Any, vector: Any) -> None:
        address, lanes = self.within_row(row)
        self.masked("store", ir.VoidType(), vector, address, I32(8), lanes)

    def llvm(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v8f64")
        return self.builder.call(function, arguments)


def instruction(result: Any) -> Callable[[Callable[[Call], Any]], Any]:
    """Turn a function that emits LLVM code into one that kernels can call."""

    def decorate(emit: Callable[[Call], Any]) -> Any:
        def typed(_: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                unpacked = cgutils.unpack_tuple(builder, values[0], len(arguments))
                value = emit(Call(context, builder, result(*arguments), unpacked))
                return context.get_dummy_value() if value is None else value

            return result(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__ = typed.__qualname__ = emit.__name__
        return intrinsic(typed)

    return decorate
