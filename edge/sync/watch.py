"""Notices changes to files, by `stat`: change events are not delivered on every kind of volume."""

import asyncio
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

WATCH_INTERVAL = 0.25
SETTLE_SECONDS = 0.05

Stamp: TypeAlias = tuple[int, ...] | None
"""Differs once a file has changed. It is None for a file that is absent."""


def stamps_of(paths: Iterable[Path]) -> dict[Path, Stamp]:
    return {path: _stamp_of(path) for path in paths}


def _stamp_of(path: Path) -> Stamp:
    try:
        stat = path.stat()
    except OSError:
        return None
    return (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


async def until_changed(stamps: Mapping[Path, Stamp]) -> None:
    """Waits until one of the files has another stamp."""
    while await asyncio.to_thread(stamps_of, stamps) == stamps:
        await asyncio.sleep(WATCH_INTERVAL)
    # Give whoever is writing a moment to finish.
    await asyncio.sleep(SETTLE_SECONDS)
