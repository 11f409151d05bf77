"""The rules themselves, for LaunchDarkly's server-side SDKs."""

import orjson

from edge.dialects.launchdarkly import LAUNCHDARKLY, version_of
from edge.engine.document import Document, Section, differences, fragments
from edge.engine.snapshot import Snapshot
from edge.errors import RefusalError
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

# Past this, the whole state is the simpler message.
MAX_PATCHES = 100


async def latest_all(exchange: Exchange) -> Reply:
    return reply(exchange, _everything(_snapshot(exchange)))


async def all_flags(exchange: Exchange) -> Reply:
    return reply(exchange, _flags(_snapshot(exchange)))


async def one_flag(exchange: Exchange) -> Reply:
    return _item(exchange, "flags")


async def one_segment(exchange: Exchange) -> Reply:
    return _item(exchange, "segments")


async def stream_all(exchange: Exchange) -> Reply:
    _snapshot(exchange)
    return exchange.stream(_catch_up(with_segments=True))


async def stream_flags(exchange: Exchange) -> Reply:
    _snapshot(exchange)
    return exchange.stream(_catch_up(with_segments=False))


def _snapshot(exchange: Exchange) -> Snapshot:
    if exchange.query.get("filter"):
        raise RefusalError(404, "payload filters are not served here; remove the SDK's filter")
    return exchange.native_snapshot(LAUNCHDARKLY)


def _item(exchange: Exchange, section: Section) -> Reply:
    item = _snapshot(exchange).document.section(section).get(exchange.params["name"])
    if item is None:
        raise RefusalError(404, f"there is nothing of that key among the {section}")
    return reply(exchange, Payload(item))


def _everything(snapshot: Snapshot) -> Payload:
    def build() -> Payload:
        document = snapshot.document
        return Payload(
            orjson.dumps(
                {"flags": fragments(document.flags), "segments": fragments(document.segments)}
            )
        )

    return snapshot.derive(_everything, build)


def _flags(snapshot: Snapshot) -> Payload:
    return snapshot.derive(
        _flags, lambda: Payload(orjson.dumps(fragments(snapshot.document.flags)))
    )


def _catch_up(*, with_segments: bool) -> hub.Producer:
    sent: Document | None = None

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal sent
        old, sent = sent, snapshot.document
        key = (_catch_up, with_segments, old and old.digest)
        return snapshot.derive(key, lambda: _events(old, snapshot, with_segments))

    return produce


def _events(old: Document | None, snapshot: Snapshot, with_segments: bool) -> bytes:
    if old and (patches := _patches(old, snapshot.document, with_segments)) is not None:
        return patches
    if with_segments:
        return hub.event(b'{"path":"/","data":%b}' % _everything(snapshot).body, "put")
    return hub.event(_flags(snapshot).body, "put")


def _patches(old: Document, new: Document, with_segments: bool) -> bytes | None:
    """None if patches would not do: an SDK ignores one that does not raise the version it holds."""
    if old.extras.keys() - new.extras.keys():
        return None
    sections: tuple[Section, ...] = ("segments", "flags") if with_segments else ("flags",)
    events = []
    for section in sections:
        changed, removed = differences(old.section(section), new.section(section))
        if len(changed) + len(removed) > MAX_PATCHES:
            return None
        for key in (*changed, *removed):
            version = version_of(new, section, key)
            if version <= version_of(old, section, key):
                return None
            path = f"/{section}/{key}" if with_segments else f"/{key}"
            if key in removed:
                events.append(hub.event(orjson.dumps({"path": path, "version": version}), "delete"))
            else:
                item = orjson.Fragment(new.section(section)[key])
                events.append(hub.event(orjson.dumps({"path": path, "data": item}), "patch"))
    return b"".join(events)
