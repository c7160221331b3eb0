"""Explicit vectors of float32 for Numba.

Stencils read too many rows for LLVM to vectorise them by itself. A `Vec` holds one number at eight
consecutive nodes, a `Vec3` the three components of a field there. Both take + − × ÷ with each other
and with floats. LLVM lowers them to whatever the processor has. See `in_lanes` for longer ones.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

# Numba compiles for the host unless it is told otherwise, as by NUMBA_CPU_NAME=generic.
_FEATURES = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES

LANES = 8
WIDE = 16  # the lanes of a wide `Vec`, for work that is all arithmetic
# Those of one register. With more, a stencil would run out of registers.
NATIVE = WIDE if "+avx512f" in _FEATURES else LANES
ON_X86 = platform.machine().lower() in ("x86_64", "amd64")

# Kernels are typed by Numba when they compile; these names are for the reader.
Vec = Any
Vec3 = Any
Pointer = Any

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # these functions allocate nothing, so they need not count references
}
inlined: Callable[..., Any] = njit(forceinline=True, **_OPTIONS)
compiled: Callable[..., Any] = njit(**_OPTIONS)

intrinsic: Callable[..., Any] = extending.intrinsic

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Packed(types.Type):
    def __init__(self, parts: int, lanes: int = LANES) -> None:
        self.parts, self.lanes = parts, lanes
        self.vector = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"Packed{parts}x{lanes}")


@register_model(_Packed)
class _PackedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, packed: _Packed) -> None:
        super().__init__(manager, packed, ir.ArrayType(packed.vector, packed.parts))


_VEC, _VEC3 = _Packed(1), _Packed(3)


class _VectorPointer(types.CPointer):
    def __init__(self, dtype: Any, lanes: int) -> None:
        super().__init__(dtype)
        self.lanes, self.name = lanes, f"{dtype}x{lanes}*"

    @property
    def key(self) -> Any:
        return self.dtype, self.lanes


register_model(_VectorPointer)(models.PointerModel)


def _unpack(context: Any, builder: Any, kind: Any, value: Any, like: _Packed) -> list[Any]:
    if isinstance(kind, _Packed):
        return [builder.extract_value(value, part % kind.parts) for part in range(like.parts)]
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(like.vector(ir.Undefined), number, _INT(0))
    everywhere = ir.VectorType(_INT, like.lanes)([0] * like.lanes)
    return [builder.shuffle_vector(first, first, everywhere)] * like.parts


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def typer(left: Any, right: Any) -> _Packed | None:
            packed = [kind for kind in (left, right) if isinstance(kind, _Packed)]
            return max(packed, key=lambda kind: kind.parts, default=None)

        return typer

    @lower_builtin(operation, _Packed, _Packed)
    @lower_builtin(operation, _Packed, types.Float)
    @lower_builtin(operation, types.Float, _Packed)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = [
            _unpack(context, builder, kind, value, signature.return_type)
            for kind, value in zip(signature.args, args, strict=True)
        ]
        emit = getattr(builder, instruction)
        results = [emit(a, b, flags=("contract",)) for a, b in zip(*sides, strict=True)]
        return cgutils.pack_array(builder, results)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def address(typing: Any, array: Any, offset: Any) -> Any:
    """A pointer to element `offset` of a contiguous array. Nothing is checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def shifted(typing: Any, pointer: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.intp), emit


@intrinsic
def opaque(typing: Any, index: Any) -> Any:
    """The same index, but LLVM cannot see how it changes in a loop.

    It would keep a pointer for every row of every component, and most of those on the stack. This
    way each address is one register for the component plus one for the row.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.asm(kind, "", "=r,0", args, side_effect=False)

    return types.intp(types.intp), emit


def _places(builder: Any, vector: Any, pointer: Any, at: Any, stride: Any = None) -> list[Any]:
    starts = [pointer]
    if stride is not None:
        for _ in range(2):
            starts.append(builder.gep(starts[-1], [stride]))
    return [builder.bitcast(builder.gep(start, [at]), vector.as_pointer()) for start in starts]


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.return_type.vector
    loaded = [builder.load(place, align=4, typ=vector) for place in _places(builder, vector, *args)]
    return cgutils.pack_array(builder, loaded)


def _emit_store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    for part, place in enumerate(_places(builder, signature.args[-1].vector, *args[:-1])):
        builder.store(builder.extract_value(args[-1], part), place, align=4)
    return context.get_dummy_value()


@intrinsic(prefer_literal=True)
def in_lanes(typing: Any, pointer: Any, lanes: Any) -> Any:
    """The same pointer, from which vectors of so many lanes are loaded. `lanes` is a constant."""
    kind = _VectorPointer(pointer.dtype, lanes.literal_value)
    return kind(pointer, lanes), lambda context, builder, signature, args: args[0]


@intrinsic
def load(typing: Any, pointer: Any, at: Any) -> Any:
    return _Packed(1, getattr(pointer, "lanes", LANES))(pointer, types.intp), _emit_load


@intrinsic
def load3(typing: Any, pointer: Any, at: Any, stride: Any) -> Any:
    """Three components that lie `stride` apart."""
    kind = _Packed(3, getattr(pointer, "lanes", LANES))
    return kind(pointer, types.intp, types.intp), _emit_load


@intrinsic
def store(typing: Any, pointer: Any, at: Any, value: Any) -> Any:
    return types.void(pointer, types.intp, value), _emit_store


@intrinsic
def store3(typing: Any, pointer: Any, at: Any, stride: Any, value: Any) -> Any:
    return types.void(pointer, types.intp, types.intp, value), _emit_store


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), args[1])

    return types.float32(_VEC, types.intp), emit


@intrinsic
def vec3(typing: Any, x: Any, y: Any, z: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_value(arg, 0) for arg in args])

    return _Packed(3, x.lanes)(x, y, z), emit


@intrinsic
def component_sum(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y, z = _unpack(context, builder, _VEC3, args[0], _VEC3)
        return cgutils.pack_array(builder, [builder.fadd(builder.fadd(x, y), z)])

    return _VEC(_VEC3), emit


@intrinsic
def zero3(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_VECTOR([0.0] * LANES)] * 3)

    return _VEC3(), emit


@intrinsic
def half_sums(typing: Any, value: Any) -> Any:
    """For each component the sum of the first four lanes, and then for each that of the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pair_sums(a: Any, b: Any) -> Any:
            even = [0, 2, 8, 10, 4, 6, 12, 14]
            masks = [ir.VectorType(_INT, LANES)([lane + odd for lane in even]) for odd in (0, 1)]
            return builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))

        x, y, z = _unpack(context, builder, _VEC3, args[0], _VEC3)
        sums = pair_sums(pair_sums(x, y), pair_sums(z, z))
        lanes = [builder.extract_element(sums, _INT(lane)) for lane in (0, 1, 2, 4, 5, 6)]
        return cgutils.pack_array(builder, lanes)

    return types.UniTuple(types.float32, 6)(_VEC3), emit


FLUSH_DENORMALS = 0x9FC0
"""The x86 default mode with flush-to-zero and denormals-are-zero. Denormals run ahead of every
wave front, and many x86 processors handle them slowly."""


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Sets this thread's x86 floating-point mode and returns the former one. A no-op elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not ON_X86:
            return args[0]
        former = cgutils.alloca_once(builder, _INT)
        wanted = cgutils.alloca_once_value(builder, args[0])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, place in (("stmxcsr", former), ("ldmxcsr", wanted)):
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])
        return builder.load(former)

    return types.int32(types.int32), emit


def aligned_zeros(*shape: int) -> np.ndarray:
    spare = np.zeros(np.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + len(spare) - 16].reshape(shape)
