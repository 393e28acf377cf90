"""Tuples of arrays as rows of a table, so that compiled code can go from stage to stage.

A row holds only addresses. Whoever writes it must keep the arrays alive, and write it again if they are replaced.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

from pyomo_covariate.native.spans import address

RECORD_WORDS = 160


def _pointer(context: Any, builder: Any, kind: Any, row: Any) -> Any:
    layout = context.get_value_type(kind)
    if context.get_abi_sizeof(layout) > 8 * RECORD_WORDS:
        raise TypeError(f"{kind} does not fit a record")
    return builder.bitcast(address(builder, row, context.get_constant(types.intp, 0)), layout.as_pointer())


@intrinsic
def put(typing: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], _pointer(context, builder, value, arguments[0]), align=8)

    return types.void(row, value), generate


@intrinsic
def get(typing: Any, row: Any, like: Any) -> Any:
    """What `put` wrote, which must have the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, like, arguments[0]), align=8)

    return like(row, like), generate
