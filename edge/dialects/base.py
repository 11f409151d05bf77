from collections.abc import Callable
from dataclasses import dataclass

from edge.dialects.javascript import as_text
from edge.engine.types import Attributes


@dataclass(frozen=True, eq=False)
class Dialect:
    """A form of context, with one mapping to and one from the shared form, which is OFREP's."""

    name: str
    to_shared: Callable[[Attributes], Attributes]
    from_shared: Callable[[Attributes], Attributes]
    identity: Callable[[Attributes], str]
    """The text that secure mode signs."""
    address_attribute: str | None = None
    """Where the rules expect the caller's IP address, if they do."""


SHARED = Dialect("ofrep", to_shared=dict, from_shared=dict, identity=lambda shared: as_text(shared.get("targetingKey")))
