"""Eight floats at a time. LLVM's own vectoriser gives up on our short loops, and on any argmax."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from pyomo_covariate.native.spans import address

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pyomo_covariate.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def padded(count: Any) -> Any:
    """The next multiple of `LANES`."""
    return -(-count // LANES) * LANES


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


@intrinsic
def load(typing: Any, span: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(address(builder, *arguments[:2]), _VECTOR.as_pointer()), align=8)

    return _LANES(span, types.int64), generate


@intrinsic
def store(typing: Any, span: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], builder.bitcast(address(builder, *arguments[:2]), _VECTOR.as_pointer()), align=8)

    return types.void(span, types.int64, _LANES), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], _INDEX(0))
        return _shuffled(builder, first, [0] * LANES)

    return _LANES(types.float64), generate


@intrinsic
def counting(typing: Any) -> Any:
    """0, 1, 2 and so on."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.v{LANES}f64"), arguments
        )

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def where_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), generate


@intrinsic
def greatest(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        best, step = arguments[0], LANES // 2
        while step:
            other = _shuffled(builder, best, [lane ^ step for lane in range(LANES)])
            best, step = builder.select(builder.fcmp_ordered(">", best, other), best, other), step // 2
        return builder.extract_element(best, _INDEX(0))

    return types.float64(_LANES), generate
