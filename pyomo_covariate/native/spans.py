"""A vector as a pointer and a length.

Numba passes an array as seven values and wraps every negative index. Spans are lighter, and take the
same code: indexing, plain slices and `len`. An index must not be negative.
"""

from __future__ import annotations

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model


class Span(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Span[{dtype}]")


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: Span) -> None:
        super().__init__(manager, span, [("data", types.CPointer(span.dtype)), ("size", types.intp)])


def _light_type(kind: Any) -> Any:
    if isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C":
        return Span(kind.dtype)
    if isinstance(kind, types.BaseNamedTuple):
        return types.NamedTuple([_light_type(member) for member in kind], kind.instance_class)
    return kind


def _light_value(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    light_kind = _light_type(kind)
    if isinstance(kind, types.BaseNamedTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, light_kind, [_light_value(context, builder, *member) for member in members])
    if light_kind == kind:
        return value
    array = context.make_array(kind)(context, builder, value)
    return cgutils.make_anonymous_struct(builder, [array.data, array.nitems])


@intrinsic
def as_spans(typing: Any, value: Any) -> Any:
    """The value with each contiguous vector in it as a span."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _light_value(context, builder, value, arguments[0])

    return _light_type(value)(value), generate


def address(builder: Any, span: Any, index: Any) -> Any:
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.intp(*arguments) if isinstance(arguments[0], Span) else None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        span, index = arguments
        if not isinstance(span, Span):
            return None
        return span(span, types.slice2_type) if isinstance(index, types.SliceType) else span.dtype(span, types.intp)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        span = arguments[0]
        return types.none(span, types.intp, span.dtype) if isinstance(span, Span) else None


@lower_builtin(len, Span)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, Span, types.intp)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(address(builder, *arguments))


@lower_builtin(operator.getitem, Span, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, bounds = arguments[0], context.make_helper(builder, signature.args[1], arguments[1])
    size = builder.extract_value(span, 1)
    stop = builder.select(builder.icmp_signed("<", bounds.stop, size), bounds.stop, size)
    return cgutils.make_anonymous_struct(
        builder, [address(builder, span, bounds.start), builder.sub(stop, bounds.start)]
    )


@lower_builtin(operator.setitem, Span, types.intp, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], address(builder, *arguments[:2]))
    return context.get_dummy_value()
