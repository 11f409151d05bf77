"""Tells a connection that is idle, which is fine, from one that has stalled halfway."""

import array
import asyncio
import fcntl
import termios
from contextlib import suppress


def unsent_bytes(transport: asyncio.Transport) -> int:
    """What the caller has yet to read, or 0 if the system has taken it all from us."""
    unsent = transport.get_write_buffer_size()
    if unsent == 0:
        return 0

    # Our buffer moves only once much of the system's has drained, which can be megabytes. Alone,
    # it would make a caller that reads slowly look like one that has stopped.
    in_system = array.array("i", [0])
    sock = transport.get_extra_info("socket")
    if sock is not None:
        with suppress(OSError, ValueError):
            fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, in_system)
    return unsent + in_system[0]


class Progress:
    """What one connection has received and written, compared from one check to the next."""

    __slots__ = ("_stalled_checks", "_unsent_before", "_writes_before", "awaits_headers", "writes")

    def __init__(self) -> None:
        self.awaits_headers = True
        """Whether the connection is new, or a request has begun whose headers are not all here."""
        self.writes = 0
        self._writes_before = 0
        self._unsent_before = 0
        self._stalled_checks = 0

    def check(self, unsent_bytes: int) -> int:
        """Gives the number of checks in a row that have found the connection stalled."""
        has_written = self.writes != self._writes_before
        is_not_reading = 0 < self._unsent_before <= unsent_bytes
        is_not_sending = self.awaits_headers and unsent_bytes == 0
        self._writes_before = self.writes
        self._unsent_before = unsent_bytes

        if not has_written and (is_not_reading or is_not_sending):
            self._stalled_checks += 1
        else:
            self._stalled_checks = 0
        return self._stalled_checks
