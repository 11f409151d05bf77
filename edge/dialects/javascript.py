"""Values as JavaScript prints them, which is how browser SDKs put them in a query or a hash."""

import math
from decimal import Decimal

from edge.engine.types import Json


def as_text(value: Json) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return _number(value)
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    return "" if value is None else "[object Object]"


def _number(value: float) -> str:
    if not math.isfinite(value):
        return repr(value).replace("inf", "Infinity").replace("nan", "NaN")
    if value == 0:
        return "0"
    digits = Decimal(repr(value)).normalize()
    return format(digits, "f" if 1e-6 <= abs(value) < 1e21 else "e")
