"""Where the replies of a replaced tool differ from Flag Edge's own. `server.mimic` chooses one."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Quirks:
    """One tool's differences. The defaults are Flag Edge's own behaviour."""

    unknown_key_status: int | None = None
    """The status for a missing or unknown key on every route, in place of the route's own."""
    toggles_as_unleash_edge: bool = False
    """Whether a toggle has the members that Unleash Edge sends, rather than the server's."""
    status_format: Literal["own", "ld-relay", "configcat-proxy"] = "own"
    """The form of the reply to `/status`."""


_QUIRKS_BY_TOOL = {
    None: Quirks(),
    "unleash-edge": Quirks(unknown_key_status=403, toggles_as_unleash_edge=True),
    "unleash-proxy": Quirks(),
    "ld-relay": Quirks(status_format="ld-relay"),
    "configcat-proxy": Quirks(status_format="configcat-proxy"),
}


def quirks_of(mimic: str | None) -> Quirks:
    return _QUIRKS_BY_TOOL[mimic]
