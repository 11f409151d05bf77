"""The one exception family. Each message is for people, and says what to change."""


class EdgeError(Exception):
    pass


class ConfigError(EdgeError):
    """A setting, or a file that one names, cannot be used."""


class ContextError(EdgeError):
    """A caller's context cannot be used."""


class SyncError(EdgeError):
    """An update failed. The last good flags stay in place."""

    def __init__(self, message: str, *, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


class UnreadableError(SyncError):
    """Data arrived, but it is not what it should be."""


class RefusalError(EdgeError):
    """A request is turned down, with this HTTP status."""

    def __init__(self, status: int, message: str, code: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    def __reduce__(self) -> tuple[type, tuple[int, str, str]]:
        return type(self), (self.status, str(self), self.code)
