"""What is known of a caller, apart from what its context says."""

from collections.abc import Mapping

from msgspec import Struct

from edge.engine.types import Json
from edge.metrics import TokenResult

SERVER_FACTS = ("currentTime", "remoteAddress")
"""What a hardened key cannot say of itself, whichever vendor's rules read it."""


class Trust(Struct, frozen=True, gc=False):
    """The defaults believe everything, as is right for a context that an operator has typed in."""

    headers: Mapping[str, str] | None = None
    """Those that a trusted proxy has set. With None, the context may stand in for them."""
    is_public: bool = False
    is_hardened: bool = False
    claims: Mapping[str, Json] = {}
    """Those of its token, if that is valid."""


BELIEVED = Trust()


class Verdict(Struct, frozen=True, gc=False):
    """What was found of a user's token. Only a valid one has claims."""

    result: TokenResult
    claims: Mapping[str, Json] = {}


def claim_in(claims: Mapping[str, Json], path: str) -> Json:
    """A dot leads into an object. But a name may have dots of its own, as a URL does."""
    if path in claims:
        return claims[path]

    name = path
    while name := name.rpartition(".")[0]:
        inner = claims.get(name)
        if isinstance(inner, dict):
            return claim_in(inner, path[len(name) + 1 :])
    return None
