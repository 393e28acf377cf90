"""What a file may ask for. A few bytes can stand for much, so each size is counted before it is built."""

from __future__ import annotations

from pyomo_covariate.errors import DataError

LIMITS = {
    "bytes": 256_000_000,  # also after unpacking
    "levels of nesting": 32,
    "JSON values": 10_000_000,
    "stages": 10_000,
    "variables, constraints and terms": 1_000_000,  # over all stages
    "uncertain values": 20_000_000,  # over all outcomes
    "transition probabilities": 20_000_000,  # between outcomes
    "steps in a formula": 16,
    "characters in a name": 1_000,
}


def require_within(what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise DataError(f"there are more than {LIMITS[what]:,} {what}, which is the limit")
