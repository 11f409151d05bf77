"""Secure mode: a browser proves who it is with a hash that the app's server has made.

A caller can have several identities at once. LaunchDarkly reads user `me` in org `acme` as
"org:acme:user:me", and the other vendors read the same context as "me". The app's server signs one
of them, and goes on signing that one when the keys move to another vendor. A hash is taken only if
what was signed settles the identity that each source of flags reads. The hash of "me" does not
settle the org, and so opens no flags of LaunchDarkly's for that context.

The settings say which form is signed, and the caller never does. Otherwise the user "guest:42"
could call itself the guest "42", and be given the flags of the user "42".
"""

import hmac
from collections.abc import Sequence
from typing import NamedTuple

from edge.config.model import EnvironmentSettings
from edge.dialects import dialect_of
from edge.dialects.base import Dialect
from edge.engine.types import Attributes
from edge.errors import RefusalError


class Reading(NamedTuple):
    """A caller's attributes, in one vendor's terms."""

    dialect: Dialect
    attributes: Attributes

    @property
    def identity(self) -> str:
        """The text that would be signed."""
        return self.dialect.identity(self.attributes)

    def in_terms_of(self, dialect: Dialect) -> "Reading":
        return Reading(dialect, dialect.converted(self.attributes, self.dialect))

    def settles(self, other: "Reading") -> bool:
        """Whether no one who has a hash of this identity can choose the other's."""
        if other.identity == self.identity:
            return True
        # LaunchDarkly has a key even for a caller with no id.
        if not other.identity and other.in_terms_of(self.dialect).identity == self.identity:
            return True

        user_key = (self.dialect.user_key or self.dialect.identity)(self.attributes)
        user_alone = Reading(other.dialect, other.dialect.from_shared({"targetingKey": user_key}))
        return other.identity == user_alone.identity


def check_hash(
    given: str, settings: EnvironmentSettings, *, sent: Reading, read: Sequence[Reading]
) -> None:
    """Refuses the request, or else `given` settles all that the sources of flags have `read`."""
    candidates = read
    if settings.secure_mode_vendor is not None:
        signed_dialect = dialect_of(settings.secure_mode_vendor)
        candidates = [reading.in_terms_of(signed_dialect) for reading in (sent, *read)]

    keys = settings.signing_keys
    signed = [reading for reading in candidates if _is_signed(reading.identity, given, keys)]
    if not signed:
        raise RefusalError(
            400,
            "secure mode is on, so the query needs `h`, your server's hash of the context's key; "
            "if that was made for another vendor, name it in `secure_mode_vendor`",
        )

    if not any(all(map(reading.settles, read)) for reading in signed):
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
