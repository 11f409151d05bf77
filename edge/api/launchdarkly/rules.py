"""The rules themselves, for LaunchDarkly's server-side SDKs.

A stream starts with a "put" event, which holds the whole state. After that, it sends a "patch" or
a "delete" for each item that changes, or another "put" where those would not do.
"""

from edge.dialects.launchdarkly import LAUNCHDARKLY, version_of
from edge.engine.document import Document, Section, differences
from edge.engine.json_text import as_fragment, as_fragments, encode
from edge.engine.snapshot import Snapshot
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply
from edge.server.push import hub

# If more flags than this change at once, or more segments, one "put" is the simpler message.
MAX_PATCHES = 100


async def flags_and_segments(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(LAUNCHDARKLY)
    return reply(exchange, _everything(snapshot))


async def all_flags(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(LAUNCHDARKLY)
    return reply(exchange, _flags_only(snapshot))


async def one_flag(exchange: Exchange) -> Reply:
    return _item_reply(exchange, "flags")


async def one_segment(exchange: Exchange) -> Reply:
    return _item_reply(exchange, "segments")


async def stream_all(exchange: Exchange) -> Reply:
    return _open_stream(exchange, with_segments=True)


async def stream_flags(exchange: Exchange) -> Reply:
    return _open_stream(exchange, with_segments=False)


def _open_stream(exchange: Exchange, *, with_segments: bool) -> Reply:
    # Refuses the request if the flags are another vendor's, or are not there yet.
    exchange.native_snapshot(LAUNCHDARKLY)
    return exchange.stream(_event_producer(with_segments=with_segments))


def _item_reply(exchange: Exchange, section: Section) -> Reply:
    document = exchange.native_snapshot(LAUNCHDARKLY).document
    item = document.section(section).get(exchange.params["name"])
    if item is None:
        raise RefusalError(404, f"there is nothing of that key among the {section}")

    return reply(exchange, Payload(item))


def _everything(snapshot: Snapshot) -> Payload:
    """All flags and segments, built once for each snapshot."""

    def build() -> Payload:
        body = {
            "flags": as_fragments(snapshot.document.flags),
            "segments": as_fragments(snapshot.document.segments),
        }
        return Payload(encode(body))

    return snapshot.cached(_everything, build)


def _flags_only(snapshot: Snapshot) -> Payload:
    """All flags, built once for each snapshot."""

    def build() -> Payload:
        flags = as_fragments(snapshot.document.flags)
        return Payload(encode(flags))

    return snapshot.cached(_flags_only, build)


def _event_producer(*, with_segments: bool) -> hub.Producer:
    """The producer for one client's stream. It remembers which document that client has."""
    last_sent: Document | None = None

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal last_sent
        old = last_sent
        last_sent = snapshot.document

        # Clients that had the same document share the events.
        old_digest = old.digest if old else None
        cache_key = (_event_producer, with_segments, old_digest)
        return snapshot.cached(cache_key, lambda: _events(old, snapshot, with_segments))

    return produce


def _events(old: Document | None, snapshot: Snapshot, with_segments: bool) -> bytes:
    """The events that bring a client from `old` to the snapshot."""
    if old is not None:
        patches = _patch_events(old, snapshot.document, with_segments)
        if patches is not None:
            return patches

    if with_segments:
        data = b'{"path":"/","data":%b}' % _everything(snapshot).body
    else:
        data = _flags_only(snapshot).body
    return hub.event(data, "put")


def _patch_events(old: Document, new: Document, with_segments: bool) -> bytes | None:
    """A "patch" or "delete" for each difference, or None if the client needs a "put"."""
    # The extras hold the versions of deleted items. No patch makes an SDK forget one of those.
    if old.extras.keys() - new.extras.keys():
        return None

    sections: tuple[Section, ...] = ("flags",)
    if with_segments:
        sections = ("segments", "flags")

    events = []
    for section in sections:
        new_items = new.section(section)
        changed, removed = differences(old.section(section), new_items)
        if len(changed) + len(removed) > MAX_PATCHES:
            return None

        for key in changed + removed:
            # An SDK ignores an event that does not raise the version that it holds.
            version = version_of(new, section, key)
            if version <= version_of(old, section, key):
                return None

            path = f"/{section}/{key}" if with_segments else f"/{key}"
            if key in removed:
                data = encode({"path": path, "version": version})
                events.append(hub.event(data, "delete"))
            else:
                data = encode({"path": path, "data": as_fragment(new_items[key])})
                events.append(hub.event(data, "patch"))

    return b"".join(events)
