"""Where a replaced tool acts otherwise than Flag Edge does. `server.mimic` chooses one."""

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
    contexts_as_unleash_proxy: bool = False
    """Whether an empty field counts as absent, and a caller with no session id is given one."""
    ignores_project_parameter: bool = False
    """Whether `?project=` leaves the rules that a backend SDK gets as they are."""
    allows_key_in_two_lists: bool = False
    """Whether one key may be both a frontend and a backend key of an environment."""
    allows_token_as_key: bool = False
    """Whether the upstream token may be listed as a frontend key."""
    goes_on_without_refused_tokens: bool = False
    """Whether it is ready, with what its other tokens cover, while the upstream refuses some."""
    webhook_hides_failure: bool = False
    """Whether a webhook gets 200 though the download failed."""


_QUIRKS_BY_TOOL = {
    None: Quirks(),
    "unleash-edge": Quirks(
        unknown_key_status=403,
        toggles_as_unleash_edge=True,
        ignores_project_parameter=True,
        allows_key_in_two_lists=True,
        goes_on_without_refused_tokens=True,
    ),
    "unleash-proxy": Quirks(
        contexts_as_unleash_proxy=True, allows_key_in_two_lists=True, allows_token_as_key=True
    ),
    "ld-relay": Quirks(status_format="ld-relay"),
    "configcat-proxy": Quirks(status_format="configcat-proxy", webhook_hides_failure=True),
}


def quirks_of(mimic: str | None) -> Quirks:
    return _QUIRKS_BY_TOOL[mimic]
