"""The back end: all that the solvers know of the processor, and of how kernels are compiled for it.

A *kernel* is a function that Numba compiles. Stencils read too many rows for LLVM to vectorise
them by itself, so our kernels work on explicit vectors of float32. A `Vec` holds one number at
several consecutive nodes, which are its *lanes*. A `Vec3` holds the three components of a field
there. Both take + − × ÷ with each other and with floats, and LLVM lowers them to whatever
instructions the processor has.

Code outside the kernels uses only the first part of this file, which pads and aligns arrays.

A function marked `intrinsic` can be called only in a kernel, and without its first argument. It
returns its signature, and the function that emits its LLVM instructions.
"""

import hashlib
import inspect
import operator
import platform
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, codegen, config
from numba.core.types import intp

# Numba compiles for the host unless it is told otherwise, as by NUMBA_CPU_NAME=generic.
_FEATURES = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES
ON_X86 = platform.machine().lower() in ("x86_64", "amd64")

LANES = 8
"""The lanes of a `Vec`, unless `in_lanes` says otherwise."""

WIDE = 16
"""The lanes for work that is all arithmetic. They fill a cache line of 64 bytes."""

NATIVE = WIDE if "+avx512f" in _FEATURES else LANES
"""The lanes of one register. With more, a stencil would run out of registers."""


def whole_vectors(count: Any, lanes: int = LANES) -> Any:
    """A count of nodes, or an array of counts, rounded up to a multiple of `lanes`."""
    return count + -count % lanes


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array of zeros that starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(np.prod(shape) + WIDE, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start - WIDE].reshape(shape)


# Compiling

# Numba types a kernel when it compiles. These names are for the reader.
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
"""Marks a part of a kernel that is copied into its caller."""

compiled: Callable[..., Any] = njit(**_OPTIONS)
"""Marks a part of a kernel that stays a function of its own."""

intrinsic: Callable[..., Any] = extending.intrinsic

_warn_once = cache(warnings.warn)  # Numba makes Python forget which warnings it has shown


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a kernel that Python calls. It releases the GIL, and its machine code is kept on disk.

    Numba watches the function's own file alone, but it files machine code under the function's
    name. So the name carries a digest of that file, and of all that it imports from its package.
    A file of kernels should therefore import only from this module and other files of kernels.
    """
    sources = "".join(sorted(_sources(function.__module__)))
    function.__qualname__ += "_" + hashlib.sha256(sources.encode()).hexdigest()[:16]
    kernel = njit(nogil=True, error_model="numpy")(function)
    try:
        kernel.enable_caching()
    except RuntimeError:
        _warn_once(
            "No folder for compiled code can be written, so the solver is compiled anew at each "
            "start. Set NUMBA_CACHE_DIR to a folder that you may write to."
        )
    return kernel


@cache
def _sources(module: str) -> set[str]:
    """The text of a module, and of those of its package that it reaches by `from module import`."""
    text, package = inspect.getsource(sys.modules[module]), module.split(".")[0]
    return {text}.union(*map(_sources, re.findall(rf"(?m)^from ({package}\S*) import", text)))


# Vectors and their arithmetic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Packed(types.Type):
    """Numba's type of a `Vec`, which has one part, and of a `Vec3`."""

    def __init__(self, parts: int, lanes: int = LANES) -> None:
        self.parts, self.lanes = parts, lanes
        self.vector = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"Packed{parts}x{lanes}")


class _VectorPointer(types.CPointer):
    """Numba's type of a pointer that knows how many lanes are loaded from it."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        super().__init__(dtype)
        self.lanes, self.name = lanes, f"{dtype}x{lanes}*"

    @property
    def key(self) -> Any:
        return self.name


extending.register_model(_VectorPointer)(extending.models.PointerModel)


@extending.register_model(_Packed)
class _PackedModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, packed: _Packed) -> None:
        super().__init__(manager, packed, ir.ArrayType(packed.vector, packed.parts))


def _shuffled(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """The LLVM vector of these `lanes`, which are counted through `first` and on into `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(list(lanes)))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Teaches Numba an operator of vectors. A float or a `Vec` is broadcast to the other side."""

    def result(left: Any, right: Any) -> _Packed | None:
        packed = [kind for kind in (left, right) if isinstance(kind, _Packed)]
        return max(packed, key=lambda kind: kind.parts, default=None)

    extending.type_callable(operation)(lambda context: result)

    @extending.lower_builtin(operation, _Packed, _Packed)
    @extending.lower_builtin(operation, _Packed, types.Float)
    @extending.lower_builtin(operation, types.Float, _Packed)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        like = signature.return_type

        def parts(kind: Any, value: Any) -> list[Any]:
            if isinstance(kind, _Packed):
                return cgutils.unpack_tuple(builder, value) * (like.parts // kind.parts)
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(like.vector(ir.Undefined), number, _INT32(0))
            return [_shuffled(builder, first, first, [0] * like.lanes)] * like.parts

        pairs = zip(*map(parts, signature.args, args), strict=True)
        apply = getattr(builder, instruction)  # "contract" allows a fused multiply-add
        return cgutils.pack_array(builder, [apply(a, b, flags=["contract"]) for a, b in pairs])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _of_vectors(combine: Callable[..., list[Any]]) -> Any:
    """The emitter that hands `combine` the builder and the LLVM vectors of all its arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [part for arg in args for part in cgutils.unpack_tuple(builder, arg)]
        return cgutils.pack_array(builder, combine(builder, *vectors))

    return emit


@intrinsic
def vec3(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """The `Vec3` of three components."""
    return _Packed(3, x.lanes)(x, y, z), _of_vectors(lambda builder, *parts: list(parts))


@intrinsic
def zero3(typing: Any) -> Any:
    """A `Vec3` of zeros."""
    kind = _Packed(3)
    return kind(), _of_vectors(lambda builder: [kind.vector(None)] * 3)


@intrinsic
def component_sum(typing: Any, value: Any) -> Any:
    """The `Vec` x + y + z of a `Vec3`."""
    return _Packed(1)(value), _of_vectors(lambda b, x, y, z: [b.fadd(b.fadd(x, y), z)])


@intrinsic
def lagged(typing: Any, before: Any, value: Any) -> Any:
    """The `Vec` one node down the row from `value`, given the whole vector `before` it.

    Loading it from memory would stall where it straddles two fresh stores.
    """
    lanes = range(value.lanes - 1, 2 * value.lanes - 1)
    return value(before, value), _of_vectors(lambda b, x, y: [_shuffled(b, x, y, lanes)])


@intrinsic
def half_sums(typing: Any, value: Any) -> Any:
    """The `Vec` of the sums over each half of each component of a `Vec3`.

    Lanes 0 to 2 hold the sums of the first four lanes of x, y and z, and 4 to 6 those of the rest.
    """
    even = np.array([0, 2, 8, 10, 4, 6, 12, 14])

    def sums(builder: Any, x: Any, y: Any, z: Any) -> list[Any]:
        def pairs(a: Any, b: Any) -> Any:
            return builder.fadd(*(_shuffled(builder, a, b, (even + n).tolist()) for n in (0, 1)))

        return [pairs(pairs(x, y), pairs(z, z))]

    return _Packed(1)(value), _of_vectors(sums)


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    """One float of a `Vec`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), args[1])

    return types.float32(value, intp), emit


# Pointers. Nothing is checked against the bounds of an array.


@intrinsic
def address(typing: Any, array: Any, offset: Any) -> Any:
    """A pointer to element `offset` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, args[1:])

    return types.CPointer(array.dtype)(array, intp), emit


@intrinsic(prefer_literal=True)
def table_row(typing: Any, table: Any, index: Any, columns: Any) -> Any:
    """One row of a contiguous table with a constant number of `columns`, as a tuple."""
    row = types.UniTuple(table.dtype, columns.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(table)(context, builder, args[0]).data
        rows = builder.bitcast(data, context.get_value_type(row).as_pointer())
        return builder.load(builder.gep(rows, [args[1]]))

    return row(table, intp, columns), emit


@intrinsic
def shifted(typing: Any, pointer: Any, offset: Any) -> Any:
    """The pointer, `offset` elements on."""
    return pointer(pointer, intp), lambda context, builder, _, args: builder.gep(args[0], args[1:])


@intrinsic(prefer_literal=True)
def in_lanes(typing: Any, pointer: Any, lanes: Any) -> Any:
    """The same pointer, from which vectors of so many lanes are loaded. `lanes` is a constant."""
    kind = _VectorPointer(pointer.dtype, lanes.literal_value)
    return kind(pointer, lanes), lambda context, builder, _, args: args[0]


@intrinsic
def opaque(typing: Any, index: Any) -> Any:
    """The same index, but LLVM cannot see how it changes in a loop.

    It would keep a pointer for every row of every component, and most of those on the stack. This
    way each address is one register for the component plus one for the row.
    """
    kind = ir.FunctionType(_INT64, [_INT64])
    return intp(intp), lambda context, builder, _, args: builder.asm(kind, "", "=r,0", args, False)


def _places(builder: Any, vector: Any, pointer: Any, at: Any, *stride: Any) -> list[Any]:
    """The address of one vector, or with a stride those of three."""
    starts = [pointer]
    for step in stride * 2:
        starts.append(builder.gep(starts[-1], [step]))
    return [builder.bitcast(builder.gep(start, [at]), vector.as_pointer()) for start in starts]


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.return_type.vector
    stored = ir.VectorType(context.get_value_type(signature.args[0].dtype), vector.count)
    places = _places(builder, stored, *args)
    loaded = [
        builder.load(at, align=signature.args[0].dtype.bitwidth // 8, typ=stored) for at in places
    ]
    if stored != vector:
        loaded = [builder.sitofp(each, vector) for each in loaded]
    return cgutils.pack_array(builder, loaded)


def _emit_store(context: Any, builder: Any, signature: Any, args: Any) -> None:
    for part, place in enumerate(_places(builder, signature.args[-1].vector, *args[:-1])):
        builder.store(builder.extract_value(args[-1], part), place, align=4)


@intrinsic
def load(typing: Any, pointer: Any, at: Any) -> Any:
    """The `Vec` that starts at element `at`. Integers become floats."""
    return _Packed(1, getattr(pointer, "lanes", LANES))(pointer, intp), _emit_load


@intrinsic
def load3(typing: Any, pointer: Any, at: Any, stride: Any) -> Any:
    """The `Vec3` that starts at element `at`, and whose components lie `stride` apart."""
    return _Packed(3, getattr(pointer, "lanes", LANES))(pointer, intp, intp), _emit_load


@intrinsic
def store(typing: Any, pointer: Any, at: Any, value: Any) -> Any:
    """Writes what `load` reads."""
    return types.void(pointer, intp, value), _emit_store


@intrinsic
def store3(typing: Any, pointer: Any, at: Any, stride: Any, value: Any) -> Any:
    """Writes what `load3` reads."""
    return types.void(pointer, intp, intp, value), _emit_store


# The thread that runs a kernel

FLUSH_DENORMALS = 0x9FC0
"""The x86 default mode with flush-to-zero and denormals-are-zero. Denormals run ahead of every
wave front, and many x86 processors handle them slowly."""


def _call(builder: Any, name: str, returned: Any, *args: Any) -> Any:
    """Emits the call of a function of LLVM or of the operating system."""
    kind = ir.FunctionType(returned, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Sets this thread's x86 floating-point mode and returns the former one. A no-op elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        former, wanted = (cgutils.alloca_once_value(builder, args[0]) for _ in range(2))
        for name, place in (("stmxcsr", former), ("ldmxcsr", wanted)) if ON_X86 else ():
            pointer = builder.bitcast(place, cgutils.voidptr_t)
            _call(builder, f"llvm.x86.sse.{name}", ir.VoidType(), pointer)
        return builder.load(former)

    return types.int32(types.int32), emit


@intrinsic
def atomic_read(typing: Any, counter: Any) -> Any:
    """The int64 behind a pointer. All that was written before its last change is visible too."""
    return intp(counter), lambda context, b, _, args: b.load_atomic(*args, "acquire", 8, typ=_INT64)


@intrinsic
def atomic_add(typing: Any, counter: Any, amount: Any) -> Any:
    """Adds to the int64 behind a pointer, and returns its former value."""
    return intp(counter, intp), lambda context, b, _, args: b.atomic_rmw("add", *args, "seq_cst")


@intrinsic
def compare_and_swap(typing: Any, counter: Any, expected: Any, new: Any) -> Any:
    """Sets the int64 behind a pointer to `new` if it is `expected`, and says whether it was."""
    signature = types.boolean(counter, intp, intp)
    return signature, lambda context, b, _, args: b.extract_value(b.cmpxchg(*args, "seq_cst"), 1)


@intrinsic
def pause(typing: Any) -> Any:
    """Tells the processor that this thread is spinning."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if ON_X86:
            _call(builder, "llvm.x86.sse2.pause", ir.VoidType())

    return types.void(), emit


@intrinsic
def doze(typing: Any) -> Any:
    """Frees this thread's core for 10 µs. On Windows it yields, since a sleep lasts too long."""
    name, *args = ["SwitchToThread"] if sys.platform == "win32" else ["usleep", _INT32(10)]
    return types.int32(), lambda context, builder, *_: _call(builder, name, _INT32, *args)
