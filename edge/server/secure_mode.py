"""Secure mode: a browser proves who it is with a hash that the app's server has made.

A caller can have several identities at once. LaunchDarkly reads user `me` in org `acme` as
"org:acme:user:me", and the other vendors read the same context as "me". The app's server signs one
of them, and goes on signing that one when the keys move to another vendor. So a hash of any of them
is taken, as long as it settles the identity that each source of flags reads. The hash of "me" does
not settle the org, and so opens no flags of LaunchDarkly's for that context.
"""

import hmac
from collections.abc import Sequence
from typing import NamedTuple

from edge.dialects.base import Dialect
from edge.dialects.launchdarkly import ANONYMOUS_KEY
from edge.engine.types import Attributes
from edge.errors import RefusalError


class Identity(NamedTuple):
    """Who a context is, in one vendor's terms."""

    dialect: Dialect
    text: str
    """What is signed."""
    user_key: str
    """The part of that which other vendors' rules see."""

    @staticmethod
    def of(dialect: Dialect, attributes: Attributes) -> "Identity":
        text = dialect.identity(attributes)
        user_key = dialect.user_key(attributes) if dialect.user_key else text
        return Identity(dialect, text, user_key)

    def settles(self, other: "Identity") -> bool:
        """Whether no one who has a hash of this identity can choose the other."""
        if other.text == self.text:
            return True
        user_alone = other.dialect.from_shared({"targetingKey": self.user_key})
        return other.text == other.dialect.identity(user_alone)


def check_hash(
    given: str, *, sent: Identity, read: Sequence[Identity], signing_keys: Sequence[str]
) -> None:
    """Refuses the request, or else `given` settles all that the sources of flags have `read`."""
    candidates = [*read, sent]
    if not sent.text:
        # LaunchDarkly's rules give this key to a caller with none.
        candidates.append(sent._replace(text=ANONYMOUS_KEY))

    signed = [identity for identity in candidates if _is_signed(identity.text, given, signing_keys)]
    if not signed:
        message = "so the query needs `h`, your server's hash of the context's key"
        raise RefusalError(400, f"secure mode is on, {message}")

    if not any(all(map(identity.settles, read)) for identity in signed):
        raise RefusalError(
            400,
            "secure mode is on, and `h` does not cover all that the flags read as identity; sign "
            "the keys of all the context's kinds, and let no `attributes` setting change its key",
        )


def _is_signed(text: str, given: str, signing_keys: Sequence[str]) -> bool:
    for key in signing_keys:
        expected = hmac.digest(key.encode(), text.encode(), "sha256").hex()
        if hmac.compare_digest(expected.encode(), given.encode()):
            return True
    return False
