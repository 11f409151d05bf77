from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from edge.engine.types import Attributes, Json


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


@dataclass(frozen=True, eq=False)
class Dialect:
    """A form of context, with one mapping to and one from the shared form, which is OFREP's."""

    name: str
    to_shared: Callable[[Attributes], Attributes]
    from_shared: Callable[[Attributes], Attributes]
    identity: Callable[[Attributes], str]
    """The text that secure mode signs."""
    date: Callable[[float], Json] = _iso_time
    """Unix seconds, as the rules read a date."""
    subject: Callable[[Attributes], Attributes] = lambda attributes: attributes
    """The flat part of a context that describes the user."""
    term: str = "condition"
    """The vendor's word for a test of one attribute."""
    reserved: tuple[str, ...] = ()
    """Members of the subject that settings and enrichers may not change."""
    address_attribute: str | None = None
    """Where the rules expect the caller's IP address, if they do."""
