"""An operator's value for one flag, which is served in place of what the vendor's rules give."""

from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from edge.engine.json_text import encode
from edge.engine.types import Json


class Override(Struct, frozen=True, omit_defaults=True):
    """An entry of an overrides file. A saved timeline holds it, so members may only be added."""

    value: Json
    users: tuple[str, ...] = ()
    """With none, it is for everyone."""
    reason: str = ""
    until: float | None = None
    """Unix seconds."""

    @property
    def text(self) -> bytes:
        """Compare these, and not the entries, as Python takes 1 for true."""
        return encode(self)

    @property
    def end(self) -> str | None:
        """`until` as it is written in a file."""
        if self.until is None:
            return None
        return datetime.fromtimestamp(self.until, UTC).isoformat().replace("+00:00", "Z")

    def has_ended(self, now: float) -> bool:
        return self.until is not None and self.until <= now


class Rewritten(NamedTuple):
    """A vendor's flag with an override written into its rules."""

    item: Json
    caveat: str = ""
    """What its operator may not expect. It follows "but", and quotes no value and no user."""
