"""How kernels are compiled, and how an instruction for them is built from LLVM code."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

# Numba keys its cache by these same features, so a kernel never meets strips of another size.
_FEATURES = numba.config.CPU_FEATURES
HAS_AVX512 = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)

# A batch has a number for each of this many entries or rows.
BATCH = 8
# A strip is this many numbers of one row. A tile, of a strip for each of a batch's rows, must leave
# half of the registers free.
STRIP = 8 if HAS_AVX512 else 4

I32, I64 = ir.IntType(32), ir.IntType(64)


def doubles(lanes: int) -> Any:
    """LLVM's type of a vector."""
    return ir.VectorType(ir.DoubleType(), lanes)


class VectorType(types.Type):  # type: ignore[misc]
    """Numba's type of a vector."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"pymanopt_mc.vector{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, doubles(numba_type.lanes))


BATCH_TYPE, STRIP_TYPE = VectorType(BATCH), VectorType(STRIP)
TILE_TYPE = types.UniTuple(STRIP_TYPE, BATCH)
POSITIONS_TYPE = types.UniTuple(types.int64, BATCH)
ROWS_TYPE = types.UniTuple(types.CPointer(types.float64), BATCH)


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
        start = self.array().data
        if row is not None:
            start = self.builder.gep(start, [self.builder.mul(row, self.width())], inbounds=True)
        return self.builder.gep(start, [offset], inbounds=True)

    def along_rows(self) -> list[Any]:
        """Point, in each of the rows that are the first argument, to the column that is second."""
        return [self.builder.gep(row, [self.integer(1)], inbounds=True) for row in self.parts(0)]

    def load(self, address: Any, lanes: int) -> Any:
        pointer = self.builder.bitcast(address, doubles(lanes).as_pointer())
        return self.builder.load(pointer, align=8)

    def store(self, address: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, vector.type.as_pointer()), align=8)

    def parts(self, argument: int) -> Any:
        return cgutils.unpack_tuple(self.builder, self.values[argument], BATCH)

    def pack(self, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.builder, parts)

    def shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(I32, len(lanes))(lanes))

    def spread(self, batch: Any, lane: int) -> Any:
        """A strip that repeats one lane."""
        return self.shuffle(batch, batch, [lane] * STRIP)

    def splat(self, scalar: Any, lanes: int) -> Any:
        empty = ir.VectorType(scalar.type, lanes)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)

    def collect(self, addresses: list[Any]) -> Any:
        batch = doubles(BATCH)(None)
        for lane, address in enumerate(addresses):
            batch = self.builder.insert_element(batch, self.builder.load(address), I32(lane))
        return batch

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.VectorType(I64, BATCH)(list(range(BATCH)))
        return self.builder.icmp_signed("<", lanes, self.splat(count, BATCH))

    def llvm(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)

    def math(self, name: str, *vectors: Any) -> Any:
        return self.llvm(f"{name}.v{vectors[0].type.count}f64", vectors[0].type, *vectors)

    def keep_loops_rolled(self) -> None:
        """Keep LLVM from unrolling the loops around this call.

        They make a few rounds each, so copies of them only cost registers and time to compile.
        """
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        self.builder.call(nothing, [], attrs=("convergent",))

    def _within_row(self, row: Any) -> tuple[Any, Any]:
        """The address of (row, third argument) in the first, and the lanes that stay in the row."""
        address = self.address(self.integer(2), row)
        lanes = self.first_lanes(self.builder.sub(self.width(), self.integer(2)))
        return self.builder.bitcast(address, doubles(STRIP).as_pointer()), lanes

    def load_within(self, row: Any) -> Any:
        if not HAS_AVX512:
            return self.load(self.address(self.integer(2), row), STRIP)
        (address, lanes), strip = self._within_row(row), doubles(STRIP)
        return self.llvm("masked.load.v8f64.p0", strip, address, I32(8), lanes, strip(None))

    def store_within(self, row: Any, strip: Any) -> None:
        if not HAS_AVX512:
            return self.store(self.address(self.integer(2), row), strip)
        address, lanes = self._within_row(row)
        self.llvm("masked.store.v8f64.p0", ir.VoidType(), strip, address, I32(8), lanes)
        return None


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
