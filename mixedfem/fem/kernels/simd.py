"""SIMD intrinsics: a compiled type that holds one number for each of `SIMD_WIDTH` cells in vector registers.

A loop over the cells would write every partial sum back to memory.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from mixedfem.fem.kernels import SIMD_WIDTH

CACHE_LINE = 64
"""The bytes in a cache line of the usual processors."""


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any) -> None:
        super().__init__(f"{SIMD_WIDTH} × {number}")
        self.vector = ir.VectorType(ir.FloatType() if number == types.float32 else ir.DoubleType(), SIMD_WIDTH)

    @property
    def key(self) -> str:
        return str(self.name)


register_model(_Lanes)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, lanes.vector))


def _address(context: Any, builder: Any, kind: Any, rows: Any, row: Any) -> Any:
    start = context.make_array(kind)(context, builder, rows).data
    return builder.gep(builder.bitcast(start, _Lanes(kind.dtype).vector.as_pointer()), [row])


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, rows: Any, row: Any) -> Any:
    """Load a row of a contiguous (…, SIMD_WIDTH) array, counted through all its other axes."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, rows, *arguments), align=4)

    return _Lanes(rows.dtype)(rows, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    """Store a value in a row."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, rows, *arguments[:2]), align=4)

    return types.none(rows, types.intp, _Lanes(rows.dtype)), emit


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, number: Any) -> Any:
    """Broadcast one number to every lane."""
    lanes = _Lanes(number)

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        in_first_lane = builder.insert_element(ir.Constant(lanes.vector, None), arguments[0], index(0))
        return builder.shuffle_vector(in_first_lane, in_first_lane, ir.Constant(ir.VectorType(index, SIMD_WIDTH), None))

    return lanes(number), emit


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, a, a), emit


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, rows: Any, row: Any) -> Any:
    """Prefetch a row into the cache. The row need not exist."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        index = ir.IntType(32)
        start = builder.bitcast(_address(context, builder, rows, *arguments), ir.IntType(8).as_pointer())
        signature = ir.FunctionType(ir.VoidType(), [start.type, index, index, index])
        function = builder.module.declare_intrinsic("llvm.prefetch", [start.type], signature)
        for byte in range(0, SIMD_WIDTH * rows.dtype.bitwidth // 8, CACHE_LINE):
            builder.call(function, [builder.gep(start, [index(byte)]), index(0), index(2), index(1)])

    return types.none(rows, types.intp), emit
