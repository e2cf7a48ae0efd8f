"""Numba's type for a vector, and how an instruction for kernels is built from LLVM code."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# The numbers in a vector. Longer ones are no faster: a row's padding eats what they gain.
LANES = 4
# The numbers in a cache line.
LINE = 8
# Processors fetch cache lines in pairs and beyond, so threads must write this far apart.
GAP = 4 * LINE

I32, I64 = ir.IntType(32), ir.IntType(64)
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class VectorType(types.Type):  # type: ignore[misc]
    """Numba's type of a vector."""


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


VECTOR, ROW = VectorType("pymanopt_mc.Vector"), types.CPointer(types.float64)
TILE, ROWS, POSITIONS = (types.UniTuple(kind, LANES) for kind in (VECTOR, ROW, types.int64))
PAIR = types.UniTuple(VECTOR, 2)
# For an instruction whose result has the type of its first argument.
LIKE_FIRST = object()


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

    def at(self, start: Any, offset: Any) -> Any:
        return self.builder.gep(start, [offset], inbounds=True)

    def row(self, i: Any, width: Any = None) -> Any:
        """Point to a row of the matrix that is the first argument."""
        matrix = self.array()
        if width is None:
            width = self.builder.extract_value(matrix.shape, 1)
        return self.at(matrix.data, self.builder.mul(i, width))

    def along_rows(self) -> list[Any]:
        """Point, in each of the rows that are the first argument, to the column that is second."""
        return [self.at(row, self.integer(1)) for row in self.parts(0)]

    def vector_at(self, address: Any) -> Any:
        return self.builder.bitcast(address, DOUBLES.as_pointer())

    def load(self, address: Any) -> Any:
        return self.builder.load(self.vector_at(address), align=8)

    def store(self, address: Any, vector: Any) -> None:
        self.builder.store(vector, self.vector_at(address), align=8)

    def parts(self, argument: int) -> Any:
        return self.unpack(self.values[argument])

    def unpack(self, packed: Any) -> Any:
        return cgutils.unpack_tuple(self.builder, packed)

    def pack(self, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, parts)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(I32, LANES)(lanes))

    def splat(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, I32(0)), empty, [0] * LANES)

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.VectorType(I64, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", lanes, self.splat(count))

    def llvm(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)

    def math(self, name: str, *vectors: Any) -> Any:
        return self.llvm(f"{name}.v{LANES}f64", DOUBLES, *vectors)

    def keep_loops_rolled(self) -> None:
        """Keep LLVM from unrolling the loops around this call, unless their length is a constant.

        They make a few rounds each, so copies of them only cost registers and time to compile.
        """
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        self.builder.call(nothing, [], attrs=("convergent",))

    def align_stack(self) -> None:
        """Make LLVM spill vectors to aligned places.

        Otherwise one of them lies across two pages in a few processes out of a hundred, and the
        kernel takes up to twice as long there.
        """
        place = cgutils.alloca_once(self.builder, I64)
        place.align = 8 * LANES
        keep = ir.InlineAsm(ir.FunctionType(ir.VoidType(), [place.type]), "", "r", side_effect=True)
        self.builder.call(keep, [place])


def instruction(result: Any) -> Callable[[Callable[[Call], Any]], Any]:
    """Turn a function that emits LLVM code into one that kernels can call."""

    def decorate(emit: Callable[[Call], Any]) -> Any:
        def typed(_: Any, *arguments: Any) -> Any:
            kind = arguments[0] if result is LIKE_FIRST else result

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                unpacked = cgutils.unpack_tuple(builder, values[0], len(arguments))
                value = emit(Call(context, builder, kind(*arguments), unpacked))
                return context.get_dummy_value() if value is None else value

            return kind(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__ = typed.__qualname__ = emit.__name__
        return intrinsic(typed)

    return decorate
