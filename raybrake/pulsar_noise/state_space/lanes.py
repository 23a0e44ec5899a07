"""Eight numbers side by side, so that a kernel that reads as scalar code runs eight chains in vector instructions.

Inside a kernel, `view(array)` drops an array's last axis, of LANES entries. Each element then holds all of those.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numba.np.arrayobj import make_array, populate_array

from raybrake.compiled import Floats, bare_kernel

LANES = 8
EACH_LANE = np.arange(LANES)
_BYTES = 8 * LANES
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
Lanes = Any  # what `view` returns, and its elements


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def zeros(*shape: int) -> Floats:
    """With a last axis of lanes, aligned so that no element straddles two lines of the cache."""
    count = math.prod(shape) * LANES
    spare = np.zeros(count + LANES)
    skipped = -spare.ctypes.data % _BYTES // 8
    return spare[skipped : skipped + count].reshape(*shape, LANES)


@bare_kernel
def upto(start: int, stop: int) -> Any:
    """A range for the innermost loops. Its indices are unsigned, so that Numba need not check for negative ones."""
    return range(np.uint64(start), np.uint64(stop))


def _view(_: Any, array: Any) -> Any:
    assert array.layout == "C"
    seen = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new = make_array(array)(context, builder, arguments[0]), make_array(seen)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (old.shape, old.strides))
        data = builder.bitcast(old.data, _VECTOR.as_pointer())
        populate_array(new, data, shape, strides, context.get_constant(types.intp, _BYTES), meminfo=None)
        return new._getvalue()

    return seen(array), build


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """A plain number goes into every lane."""
    vectors = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind is not _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _spread(_: Any, number: Any) -> Any:
    return _LANES(number), lambda *call: _as_vectors(*call)[0]


def _root(_: Any, square: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), arguments)

    return _LANES(square), build


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _binary(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        return _LANES(first, second), lambda *call: instruction(call[1], *_as_vectors(*call))

    return apply


def _teach(instruction: str, *operators: Callable[..., Any]) -> None:
    apply = _binary(lambda builder, *both: getattr(builder, instruction)(*both, flags=("contract",)))
    for each in operators:
        overload(each)(
            lambda first, second: (lambda first, second: apply(first, second)) if _LANES in (first, second) else None
        )


view: Callable[[Floats], Lanes] = cast(Any, intrinsic(_view))
spread: Callable[[float], Lanes] = cast(Any, intrinsic(_spread))
root: Callable[[Lanes], Lanes] = cast(Any, intrinsic(_root))
larger: Callable[[Lanes, Lanes], Lanes] = _binary(_larger)
_teach("fadd", operator.add, operator.iadd)
_teach("fsub", operator.sub, operator.isub)
_teach("fmul", operator.mul, operator.imul)
_teach("fdiv", operator.truediv, operator.itruediv)
