"""Reads and writes the members of big segments in Redis."""

import sys
import time
import uuid
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import msgspec

from edge.config.model import BackupSettings
from edge.engine.json_text import encode
from edge.engine.types import UNLISTED, Membership
from edge.environment.memberships import StoreReply
from edge.errors import SyncError
from edge.sync.launchdarkly.connection import Command, Connection, Layout, as_text, run_if_unchanged
from edge.vendors.launchdarkly.big_segment_patches import MemberChanges, Patch

# A larger patch leaves no record of whom it changed, and so wakes every stream that it could.
MAX_RECORDED_HASHES = 10_000
LEAST_COMMANDS_PER_PART = 1000

_EXPIRY = ("EX", "60")
_DATE_DIGITS = 14


class _ChangeRecord(msgspec.Struct):
    cursor: str
    hashes: frozenset[str]


class RedisMembers:
    """A `MembershipStore` that can also be written to. Each user needs one of its own."""

    def __init__(self, settings: BackupSettings, prefix: str) -> None:
        self._layout = Layout(prefix)
        self._connection = Connection(settings, self._layout)

    async def read(self, hashes: Sequence[str], *, after: str) -> StoreReply:
        return await self._connection.call(partial(self._read, hashes, after))

    async def cursor(self) -> str:
        """The version of the last patch, or "" if there is none."""
        return as_text(await self._connection.call(lambda client: client.get(self._layout.cursor)))

    async def apply(self, patch: Patch, *, after: str) -> bool:
        """Writes the patch if the store is at `after`, and says whether it did.

        A large one goes in parts, so that Redis answers others in between. Only the last part moves
        the cursor, so one that is cut off is simply applied again. Raises ValueError for a patch
        that cannot be read.
        """
        layout = self._layout
        under_way = layout.patch_under_way(uuid.uuid4().hex)
        expected = {layout.cursor: after}
        commands: list[Command] = []
        hashes: list[str] = []

        for changes in patch.slices():
            if len(commands) >= LEAST_COMMANDS_PER_PART:
                if not await self._write(expected, [*commands, ("SET", under_way, "1", *_EXPIRY)]):
                    return False
                expected[under_way] = "1"
                commands = []

            commands += self._commands_for(changes, patch.segment_id)
            if len(hashes) <= MAX_RECORDED_HASHES:
                hashes += changes.hashes

        if len(hashes) <= MAX_RECORDED_HASHES:
            record = encode(_ChangeRecord(patch.version, frozenset(hashes)))
            commands.append(("SET", layout.change_after(after), record.decode(), *_EXPIRY))
        commands += [
            ("DEL", under_way),
            # A Relay that shares the store watches this.
            ("SET", layout.lock, ""),
            ("SET", layout.cursor, patch.version),
        ]
        return await self._write(expected, commands)

    async def mark_synced(self, cursor: str) -> None:
        """It does nothing if the store has been wiped, or taken further, meanwhile."""
        milliseconds = str(round(time.time() * 1000))
        command = ("SET", self._layout.synced_at, milliseconds)
        await self._write({self._layout.cursor: cursor}, [command])

    async def is_writable(self) -> bool:
        try:
            return await self._write({}, [("SET", self._layout.patch_under_way(""), "", *_EXPIRY)])
        except SyncError:
            return False

    def close(self) -> None:
        self._connection.close()

    async def _write(self, expected: dict[str, str], commands: list[Command]) -> bool:
        write = partial(run_if_unchanged, expected=expected, commands=commands)
        return await self._connection.call(write)

    def _commands_for(self, changes: MemberChanges, segment_id: str) -> list[Command]:
        name = "SADD" if changes.is_added else "SREM"
        key_of = partial(self._layout.segments_of, changes.list_name)
        return [(name, key_of(hashed), segment_id) for hashed in changes.hashes]

    def _read(self, hashes: Sequence[str], after: str, client: Any) -> StoreReply:
        layout = self._layout
        pipeline = client.pipeline(transaction=False)
        # The cursor is read first, so that no member is older than it.
        pipeline.mget(layout.synced_at, layout.cursor, layout.change_after(after))
        for hashed in hashes:
            pipeline.smembers(layout.segments_of("include", hashed))
            pipeline.smembers(layout.segments_of("exclude", hashed))
        (synced_at, stored_cursor, record), *sets = pipeline.execute()

        cursor = as_text(stored_cursor)
        next_cursor, changed = _next_change(record, after=after, cursor=cursor)
        return StoreReply(
            members=list(map(_membership, sets[::2], sets[1::2])),
            synced_at=_unix_time(synced_at),
            cursor=cursor,
            next_cursor=next_cursor,
            changed=changed,
        )


def _membership(included: Collection[bytes], excluded: Collection[bytes]) -> Membership:
    if not included and not excluded:
        return UNLISTED
    return Membership(_segment_ids(included), _segment_ids(excluded))


def _segment_ids(values: Collection[bytes]) -> tuple[str, ...]:
    # Many cached keys are in the same few segments.
    return tuple(sorted(sys.intern(as_text(value)) for value in values))


def _next_change(
    record: bytes | None, *, after: str, cursor: str
) -> tuple[str, frozenset[str] | None]:
    if cursor == after:
        return cursor, frozenset()
    try:
        change = msgspec.json.decode(record or b"", type=_ChangeRecord)
    except msgspec.DecodeError:
        return cursor, None
    return change.cursor, change.hashes


def _unix_time(milliseconds: bytes | None) -> float | None:
    if milliseconds is None or not milliseconds.isdigit() or len(milliseconds) > _DATE_DIGITS:
        return None
    return int(milliseconds) / 1000
