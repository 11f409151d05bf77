"""Notices changes to files, by `stat`: change events are not delivered on every kind of volume."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

WATCH_INTERVAL = 0.25

# A file that is rewritten in place is first empty, and then incomplete. It is steady once it has
# not changed for this many intervals. Few files are meant to be empty, so one that is gets longer.
STEADY_INTERVALS = 1
STEADY_INTERVALS_IF_EMPTY = 12
# A file that never stops changing is read in the end all the same.
MAX_UNSTEADY_INTERVALS = 40


class Stamp(NamedTuple):
    """Differs once a file has changed."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int


Stamps: TypeAlias = Mapping[Path, Stamp | None]
"""None stands for a file that is absent."""


def stamps_of(paths: Iterable[Path]) -> Stamps:
    return {path: _stamp_of(path) for path in paths}


def _stamp_of(path: Path) -> Stamp | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return Stamp(
        inode=stat.st_ino,
        size=stat.st_size,
        modified_ns=stat.st_mtime_ns,
        changed_ns=stat.st_ctime_ns,
    )


async def until_changed(stamps: Stamps, *, at_most: float | None = None) -> None:
    """Waits until one of the files has another stamp."""
    with suppress(TimeoutError):
        async with asyncio.timeout(at_most):
            while await asyncio.to_thread(stamps_of, stamps) == stamps:
                await asyncio.sleep(WATCH_INTERVAL)


async def until_steady(earlier: Stamps) -> Stamps:
    """Waits until the files that have changed since `earlier` seem complete. Gives their stamps."""
    stamps = await asyncio.to_thread(stamps_of, earlier)
    unchanged_intervals = 0

    for _ in range(MAX_UNSTEADY_INTERVALS):
        if unchanged_intervals >= _intervals_needed(earlier, stamps):
            break
        await asyncio.sleep(WATCH_INTERVAL)

        latest = await asyncio.to_thread(stamps_of, earlier)
        if latest == stamps:
            unchanged_intervals += 1
        else:
            unchanged_intervals = 0
        stamps = latest
    return stamps


def _intervals_needed(earlier: Stamps, stamps: Stamps) -> int:
    changed = [stamp for path, stamp in stamps.items() if stamp != earlier[path]]
    if not changed:
        return 0
    if any(stamp is not None and stamp.size == 0 for stamp in changed):
        return STEADY_INTERVALS_IF_EMPTY
    return STEADY_INTERVALS
