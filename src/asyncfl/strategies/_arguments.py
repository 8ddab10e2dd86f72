"""Checks on a strategy's settings, made when it is built rather than in the first round."""

import math
import numbers
from typing import Any

from asyncfl.errors import UsageError


def positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


def fraction(name: str, value: Any, below: float = 1) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < below:
        raise UsageError(f"{name} must be at least 0 and below {below}, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
