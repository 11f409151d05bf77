"""Values as JavaScript prints them, which is how browser SDKs put them in a query or a hash."""

import math

from edge.engine.types import Json

# JavaScript writes a number with an exponent if its size is outside this range.
_PLAIN_FROM = 1e-6
_PLAIN_BELOW = 1e21
# Python's own range for that is narrower.
_PYTHON_PLAIN_FROM = 1e-4
_PYTHON_PLAIN_BELOW = 1e16


def as_text(value: Json) -> str:
    """What JavaScript's `String(value)` gives, except that null becomes empty text."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""

    if value is True:
        return "true"
    if value is False:
        return "false"

    if isinstance(value, int | float):
        return _number_as_text(value)
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    return "[object Object]"


def _number_as_text(value: float) -> str:
    if _PYTHON_PLAIN_FROM <= abs(value) < _PYTHON_PLAIN_BELOW:
        return repr(value).removesuffix(".0")
    if not math.isfinite(value):
        return repr(value).replace("inf", "Infinity").replace("nan", "NaN")
    if value == 0:
        return "0"  # Also for -0.0.

    # Few instances ever meet such a number, and the module takes 0.3 MB.
    from decimal import Decimal

    # repr() gives the shortest digits, as JavaScript does, and normalize() drops a trailing ".0".
    digits = Decimal(repr(value)).normalize()
    if _PLAIN_FROM <= abs(value) < _PLAIN_BELOW:
        return format(digits, "f")
    return format(digits, "e")
