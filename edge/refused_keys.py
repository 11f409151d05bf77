"""Which keys are being refused, and why. A key is known here only by its fingerprint."""

import hashlib
from dataclasses import dataclass, replace
from enum import StrEnum

from edge.errors import RefusalError

MAX_KEPT = 100
_FINGERPRINT_LENGTH = 8


class Cause(StrEnum):
    """Why a key was refused. These are the values of a metric's label."""

    MISSING = "missing"
    UNKNOWN = "unknown"
    REVOKED = "revoked"
    """The upstream once accepted the token, or still lists it, and now refuses it."""
    REJECTED = "rejected"
    """The upstream does not know the token. It may have been revoked before it was met here."""
    WRONG_KIND = "wrong_kind"
    UNCHECKED = "unchecked"


class KeyRefusalError(RefusalError):
    """A request is turned down for its key."""

    def __init__(
        self, status: int, message: str, *, cause: Cause, key: str = "", environment: str = ""
    ) -> None:
        super().__init__(status, message)
        self.cause = cause
        self.fingerprint = fingerprint(key)
        self.environment = environment


def fingerprint(key: str) -> str:
    """The start of its SHA-256, so that whoever has a key can work that out. It is "" for none."""
    if not key:
        return ""
    return hashlib.sha256(key.encode(errors="surrogateescape")).hexdigest()[:_FINGERPRINT_LENGTH]


@dataclass
class RefusedKey:
    """The refusals of one key for one cause."""

    fingerprint: str
    cause: Cause
    environment: str
    route: str
    """That of the latest."""
    count: int
    last_at: float


class RefusedKeys:
    """The latest ones. Made-up keys push out each other, before any that has come again."""

    def __init__(self) -> None:
        self._entries: dict[tuple[str, Cause], RefusedKey] = {}

    def add(self, refused: RefusedKey) -> bool:
        """Says whether it is new."""
        identity = (refused.fingerprint, refused.cause)
        earlier = self._entries.get(identity)
        if earlier is not None:
            latest = max(earlier, refused, key=lambda entry: entry.last_at)
            self._entries[identity] = replace(latest, count=earlier.count + refused.count)
            return False

        if len(self._entries) >= MAX_KEPT:
            least = min(self._entries.values(), key=_importance)
            del self._entries[least.fingerprint, least.cause]
        self._entries[identity] = refused
        return True

    def newest_first(self) -> list[RefusedKey]:
        return sorted(self._entries.values(), key=lambda entry: entry.last_at, reverse=True)


def _importance(entry: RefusedKey) -> tuple[bool, bool, float]:
    return entry.cause is Cause.REVOKED, entry.count > 1, entry.last_at
