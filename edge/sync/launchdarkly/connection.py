"""A connection to the SDKs' Redis that stays open, and never blocks the server."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from edge import memory
from edge.config.model import BackupSettings
from edge.engine.json_text import encode
from edge.errors import SyncError
from edge.sync.launchdarkly.layout import Layout
from edge.sync.redis_client import RedisClient
from edge.sync.redis_errors import RedisStoreError
from edge.tasks import run_in_daemon_thread

T = TypeVar("T")

Command: TypeAlias = Sequence[str]

# This script does what WATCH and MULTI would, with thousands of commands as one argument. Sending
# each by itself, and reading its two replies, takes Python many times as long.
_RUN_IF_UNCHANGED = """
for position, key in ipairs(KEYS) do
  if (redis.call('GET', key) or '') ~= ARGV[position + 1] then return 0 end
end
for _, command in ipairs(cjson.decode(ARGV[1])) do redis.call(unpack(command)) end
return 1
"""


class Connection:
    """It takes one call at a time, and connects when it must."""

    def __init__(self, settings: BackupSettings, layout: Layout) -> None:
        permissions = (
            f"`+@read +@write +@transaction +eval +select` on the keys `~{layout.prefix}:*`"
        )
        self._client = RedisClient(settings, permissions=permissions, stays_open=True)

    async def call(self, operation: Callable[[Any], T]) -> T:
        """Runs the operation in a thread, with a client of redis-py. Raises SyncError."""
        try:
            return await asyncio.wrap_future(
                run_in_daemon_thread(lambda: self._client.call(operation))
            )
        except RedisStoreError as error:
            raise SyncError(f"Redis failed: {error}") from None
        except MemoryError:
            self.close()
            raise SyncError(f"Redis was not written, as {memory.describe_shortage()}") from None
        except Exception as error:
            # Its message could quote the rules.
            self.close()
            raise SyncError(f"the call to Redis failed with {type(error).__name__}") from None

    def close(self) -> None:
        self._client.close()


def run_if_unchanged(client: Any, expected: Mapping[str, str], commands: Sequence[Command]) -> bool:
    """Runs the commands as one, if the keys have these values. "" stands for a missing key."""
    arguments = [*expected, encode(commands), *expected.values()]
    return bool(client.eval(_RUN_IF_UNCHANGED, len(expected), *arguments))


def as_text(value: bytes | None) -> str:
    return (value or b"").decode(errors="replace")
