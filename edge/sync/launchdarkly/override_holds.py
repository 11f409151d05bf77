"""Tells the replicas that share a Redis which overrides each of them is serving.

An override stays in Redis while any replica holds it. So one that has not got the file yet, or has
none, cannot switch a flag back on. A hold lapses soon after its replica has gone.
"""

import secrets
from collections.abc import Set
from typing import Any

from edge.sync.launchdarkly.connection import Layout, as_text

# It outlasts a quick restart, and a short stall.
HOLD_MILLISECONDS = 10_000


class OverrideHolds:
    """One replica's. An override is known by its hash. The calls block, and take a Redis client."""

    def __init__(self) -> None:
        self._replica = secrets.token_hex(8)
        self._holds_any = False

    def renew(self, client: Any, layout: Layout, overrides: Set[str]) -> None:
        """A replica that has no overrides makes no call."""
        key = layout.overrides_held_by(self._replica)
        if overrides:
            transaction = client.pipeline(transaction=True)
            transaction.set(key, " ".join(overrides), px=HOLD_MILLISECONDS)
            transaction.sadd(layout.holders, self._replica)
            transaction.pexpire(layout.holders, HOLD_MILLISECONDS)
            self._holds_any = True
            transaction.execute()
        elif self._holds_any:
            client.delete(key)
            self._holds_any = False

    def of_others(self, client: Any, layout: Layout) -> set[str]:
        others = set(map(as_text, client.smembers(layout.holders))) - {self._replica}
        if not others:
            return set()
        holds = client.mget(list(map(layout.overrides_held_by, others)))
        return {override for hold in holds for override in as_text(hold).split()}
