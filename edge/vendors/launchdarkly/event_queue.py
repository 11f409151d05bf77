"""Queues SDKs' events for LaunchDarkly. Experiments depend on them, so their bytes are never touched."""

import uuid
from collections.abc import Iterator
from urllib.parse import quote

from isal import igzip_lib

from edge.config.model import Config
from edge.engine.tree import Role
from edge.environment.usage import EventSender, Usage
from edge.vendors.base import ByteBudget, Call, UsageBatch, batches

MAX_BATCH_BYTES = 1_000_000
# Each sender, and each diagnostic event, costs a call upstream.
MAX_SENDERS = 200
MAX_DIAGNOSTICS = 500
_ENTRY_BYTES = 50

_PATHS = {
    Role.BACKEND: ("/bulk", "/diagnostic"),
    Role.MOBILE: ("/mobile", "/mobile/events/diagnostic"),
    Role.FRONTEND: ("/events/bulk/{key}", "/events/diagnostic/{key}"),
}


class LaunchDarklyEventQueue:
    interval = 5.0

    def __init__(self, base: str, token: str, config: Config) -> None:
        self._base = base
        self._token = token
        self._key_header = config.upstream.key_header
        self._budget = ByteBudget(config.limits.usage_queue_bytes)
        self._analytics: dict[EventSender, list[bytes]] = {}
        self._diagnostics: list[tuple[EventSender, bytes]] = []

    def add(self, usage: Usage) -> int:
        sender = usage.sender
        if sender is None:
            return 0
        if usage.diagnostic:
            if len(self._diagnostics) >= MAX_DIAGNOSTICS or not self._reserve(usage.diagnostic):
                return 1
            self._diagnostics.append((sender, usage.diagnostic))
            return 0
        if sender not in self._analytics and len(self._analytics) >= MAX_SENDERS:
            return len(usage.events)
        fitting = list(filter(self._reserve, usage.events))
        self._analytics.setdefault(sender, []).extend(fitting)
        return len(usage.events) - len(fitting)

    def take(self) -> list[UsageBatch]:
        parcels = list(self._parcels())
        self._analytics, self._diagnostics, self._budget.used = {}, [], 0
        return parcels

    def _reserve(self, event: bytes) -> bool:
        return self._budget.take(len(event) + _ENTRY_BYTES)

    def _parcels(self) -> Iterator[UsageBatch]:
        for sender, events in self._analytics.items():
            for batch, count in batches(((event, 1) for event in events), MAX_BATCH_BYTES):
                # The id stays the same on a retry, so that LaunchDarkly can drop a repeat.
                headers = {
                    "Content-Encoding": "gzip",
                    "X-LaunchDarkly-Payload-ID": str(uuid.uuid4()),
                }
                body = igzip_lib.compress(batch, 1, igzip_lib.COMP_GZIP)
                yield UsageBatch(self._call(sender, _PATHS[sender.role][0], headers, body), count)
        for sender, event in self._diagnostics:
            yield UsageBatch(self._call(sender, _PATHS[sender.role][1], {}, event), 1)

    def _call(self, sender: EventSender, path: str, headers: dict[str, str], body: bytes) -> Call:
        headers = {**dict(sender.headers), **headers, "Content-Type": "application/json"}
        if sender.role is not Role.FRONTEND:
            headers[self._key_header] = self._token if sender.role is Role.BACKEND else sender.key
        return Call(self._base + path.format(key=quote(sender.key, safe="")), headers, body)
