"""Queues SDKs' events for LaunchDarkly.

Experiments depend on these events, so their bytes are passed on untouched.
"""

import uuid
from collections.abc import Iterator
from urllib.parse import quote

from isal import igzip_lib

from edge.config.model import Config
from edge.engine.tree import Role
from edge.environment.usage import EventSender, Usage
from edge.vendors.base import ByteBudget, Call, UsageBatch, join_into_arrays

MAX_BATCH_BYTES = 1_000_000
# Each sender, and each diagnostic event, costs a call upstream.
MAX_SENDERS = 200
MAX_DIAGNOSTICS = 500
# About what an event costs in memory, beyond its text.
_ENTRY_BYTES = 50
_GZIP_LEVEL = 1

_ANALYTICS_PATHS = {
    Role.BACKEND: "/bulk",
    Role.MOBILE: "/mobile",
    Role.FRONTEND: "/events/bulk/{key}",
}
_DIAGNOSTIC_PATHS = {
    Role.BACKEND: "/diagnostic",
    Role.MOBILE: "/mobile/events/diagnostic",
    Role.FRONTEND: "/events/diagnostic/{key}",
}


class LaunchDarklyEventQueue:
    """LaunchDarkly's UsageQueue. Analytics events are batched by sender; diagnostics go singly."""

    interval = 5.0

    def __init__(self, base_url: str, token: str, config: Config) -> None:
        self._base_url = base_url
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

        accepted = [event for event in usage.events if self._reserve(event)]
        self._analytics.setdefault(sender, []).extend(accepted)
        return len(usage.events) - len(accepted)

    def take_batches(self) -> list[UsageBatch]:
        batches = list(self._analytics_batches())
        batches += self._diagnostic_batches()

        self._analytics = {}
        self._diagnostics = []
        self._budget.used = 0
        return batches

    def _reserve(self, event: bytes) -> bool:
        return self._budget.reserve(len(event) + _ENTRY_BYTES)

    def _analytics_batches(self) -> Iterator[UsageBatch]:
        for sender, events in self._analytics.items():
            path = _ANALYTICS_PATHS[sender.role]
            entries = ((event, 1) for event in events)

            for array, event_count in join_into_arrays(entries, MAX_BATCH_BYTES):
                headers = {
                    "Content-Encoding": "gzip",
                    # The id stays the same on a retry, so that LaunchDarkly can drop a repeat.
                    "X-LaunchDarkly-Payload-ID": str(uuid.uuid4()),
                }
                body = igzip_lib.compress(array, _GZIP_LEVEL, igzip_lib.COMP_GZIP)
                call = self._call(sender, path, extra_headers=headers, body=body)
                yield UsageBatch(call, units=event_count)

    def _diagnostic_batches(self) -> Iterator[UsageBatch]:
        for sender, event in self._diagnostics:
            path = _DIAGNOSTIC_PATHS[sender.role]
            call = self._call(sender, path, extra_headers={}, body=event)
            yield UsageBatch(call, units=1)

    def _call(
        self, sender: EventSender, path: str, *, extra_headers: dict[str, str], body: bytes
    ) -> Call:
        headers = dict(sender.headers)
        headers.update(extra_headers)
        headers["Content-Type"] = "application/json"

        # A frontend's key goes in the path instead.
        if sender.role is Role.BACKEND:
            headers[self._key_header] = self._token
        elif sender.role is Role.MOBILE:
            headers[self._key_header] = sender.key

        url = self._base_url + path.format(key=quote(sender.key, safe=""))
        return Call(url, headers, body)
