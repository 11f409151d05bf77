"""The one exception family. Each message is for people, and says what to change."""

import re

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")

INTERNAL_FAULT = "Flag Edge met a fault of its own; its log has the details"
"""All that a caller is told of an exception that no one expected."""
CONFIG_CHANGED = "the config has just changed; try again"


class EdgeError(Exception):
    """A failure that Flag Edge expects, and can put in words."""


class ConfigError(EdgeError):
    """A setting, or a file that one names, cannot be used."""


class ContextError(EdgeError):
    """A caller's context cannot be used."""


class SyncError(EdgeError):
    """A call to an upstream, or an update, failed. The last good flags stay in place."""

    def __init__(
        self,
        message: str,
        *,
        status: int | None = None,
        retry_after: float = 0,
        is_refusal: bool = False,
        public_message: str = "",
    ) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
        self.is_refusal = is_refusal or status in (401, 403)
        """Whether it is the token that the upstream objects to."""
        self.public_message = public_message or message
        """For routes that need no key, if the message may name a flag or a file."""

    def copy(self) -> "SyncError":
        """Without the traceback, which holds all of the failed update."""
        return SyncError(
            str(self),
            status=self.status,
            is_refusal=self.is_refusal,
            public_message=self.public_message,
        )


class UnreadableError(SyncError):
    """Data arrived, but it is not what it should be."""


class RefusalError(EdgeError):
    """A request is turned down, with this HTTP status. `code` is OFREP's name for the cause."""

    def __init__(self, status: int, message: str, code: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    def __reduce__(self) -> tuple[type, tuple[int, str, str]]:
        """Lets it be pickled, to travel from the main process to a worker."""
        return type(self), (self.status, str(self), self.code)


def printable(text: str) -> str:
    """The text, with each control character and line break written as an escape."""
    return _UNPRINTABLE.sub(_escape, text)


def _escape(character: re.Match[str]) -> str:
    return ascii(character[0]).strip("'")
