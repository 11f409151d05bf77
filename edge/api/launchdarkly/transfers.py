"""The messages of version 2 of LaunchDarkly's flag delivery protocol (FDv2).

A transfer says what is coming, gives the objects, and ends with a state. The SDK applies it only
then, all at once. It sends that state back as `basis`, to ask whether it is still current.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from edge.engine.json_text import as_fragment, encode, require_room_to_write

# SDKs need a number for the payload, and go by the state alone.
_PAYLOAD_VERSION = 1
_REASONS = {"xfer-full": "payload-missing", "xfer-changes": "stale", "none": "up-to-date"}


@dataclass(frozen=True)
class Transfer:
    """What brings one SDK up to date."""

    intent: Literal["xfer-full", "xfer-changes", "none"]
    state: str = ""
    """Letters and digits alone, as some SDKs put it in a URL unescaped."""
    puts: Sequence[bytes] = ()
    deletes: Sequence[bytes] = ()

    def for_stream(self) -> bytes:
        return self._written(b"event: %b\ndata: ", closing=b"\n\n")

    def for_poll(self) -> bytes:
        events = self._written(b'{"event":"%b","data":', closing=b"},")
        return b'{"events":[%b]}' % events.removesuffix(b",")

    def _written(self, opening_format: bytes, *, closing: bytes) -> bytes:
        require_room_to_write(sum(map(len, self.puts)))
        pieces = []
        for name, items in self._data_by_event().items():
            if items:
                opening = opening_format % name
                pieces += [opening, (closing + opening).join(items), closing]
        return b"".join(pieces)

    def _data_by_event(self) -> dict[bytes, Sequence[bytes]]:
        payload = {
            "id": "flags",
            "target": _PAYLOAD_VERSION,
            "intentCode": self.intent,
            "reason": _REASONS[self.intent],
        }
        intent = encode({"payloads": [payload]})
        if self.intent == "none":
            return {b"server-intent": [intent]}

        end = encode({"state": self.state, "version": _PAYLOAD_VERSION})
        return {
            b"server-intent": [intent],
            b"put-object": self.puts,
            b"delete-object": self.deletes,
            b"payload-transferred": [end],
        }


UP_TO_DATE = Transfer("none")


def put_object(kind: str, key: str, *, version: int, item: bytes) -> bytes:
    return encode({"kind": kind, "key": key, "version": version, "object": as_fragment(item)})


def delete_object(kind: str, key: str, *, version: int) -> bytes:
    return encode({"kind": kind, "key": key, "version": version})
