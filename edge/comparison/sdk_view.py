"""What an app on one family of SDKs sends, and what it makes of a decision."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from edge.dialects.base import Dialect
from edge.engine.json_text import encode
from edge.engine.types import Attributes, Decision, Json

# A newline and a tab are safe separators, because compact JSON holds neither unescaped.
LINE_END = b"\n"
AFTER_NAME = b"\t"

_LARGEST_EXACT_WHOLE = 2**53


@dataclass(frozen=True, eq=False)
class SdkView:
    """Two decisions count as the same if `result_of` is. Reasons and rule ids do not count."""

    name: str
    dialect: Dialect
    result_of: Callable[[Decision], Json] = attrgetter("value")
    """Gives None if the app gets what it would for a flag that does not exist."""
    no_result: str = "the app's default"
    """What the app gets where `result_of` gives None, in words."""
    as_sent: Callable[[Attributes], Attributes] = dict
    """Gives a context's values the types in which they arrive."""
    keeps_types: bool = True
    """Whether a number arrives as a number."""
    also_takes: Dialect | None = None
    """Another form of context, which these SDKs pass on as it is."""

    def __call__(self, name: str, decision: Decision) -> bytes:
        """As a Renderer, it writes a line with the flag's name and result, or nothing."""
        result = self.encoded_result(decision)
        if not result:
            return b""
        return encode(name) + AFTER_NAME + result + LINE_END

    def encoded_result(self, decision: Decision) -> bytes:
        """JSON that is equal for equal results. It is empty for no result."""
        result = self.result_of(decision)
        if result is None:
            return b""
        return encode(_with_plain_numbers(result), sort_keys=True)


def _with_plain_numbers(value: Json) -> Json:
    """To an app, 5.0 is 5."""
    if isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_EXACT_WHOLE:
        return int(value)
    if isinstance(value, list):
        return [_with_plain_numbers(item) for item in value]
    if isinstance(value, dict):
        return {name: _with_plain_numbers(item) for name, item in value.items()}
    return value
