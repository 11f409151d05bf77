"""The rules as delta events, for backend SDKs and for other Flag Edges."""

import zlib

import orjson

from edge.api.unleash.backend import requested_scope, segments_used, visible_part
from edge.dialects.unleash import UNLEASH
from edge.engine.document import Document, differences, fragments
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FAILURE, FLAG, Flag, Key
from edge.engine.types import Json
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

_NO_EVENTS = b'{"events":[]}'


async def delta(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(UNLEASH)
    known = exchange.request.headers.get("If-None-Match", "").removeprefix("W/").strip('"')
    payload = _since(_recall(exchange, known), snapshot, requested_scope(exchange))
    if payload.body == _NO_EVENTS:
        return Reply(304, f'ETag: W/"{known}"\r\n')
    return reply(exchange, payload, conditional=False)


async def stream(exchange: Exchange) -> Reply:
    exchange.native_snapshot(UNLEASH)
    scope = requested_scope(exchange)
    sent, name = (
        _recall(exchange, exchange.request.headers.get("Last-Event-ID", "")),
        "unleash-connected",
    )

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal sent, name
        old, event = sent, name
        sent, name = snapshot.document, "unleash-updated"
        payload = _since(old, snapshot, scope)
        if payload.body == _NO_EVENTS and event == name:
            return b""
        return snapshot.derive(
            (stream, payload, event), lambda: hub.event(payload.body, event, payload.tag)
        )

    return exchange.stream(produce)


def _event_id(document: Document, scope: Scope) -> int:
    """From the content, so that it means the same on every replica; and a new scope starts afresh."""
    seen = (scope.projects is None or sorted(scope.projects), [it.prefixes for it in scope.filters])
    return (document.digest ^ zlib.crc32(orjson.dumps(seen))) % 2**31


def _recall(exchange: Exchange, event_id: str) -> Document | None:
    history, scope = exchange.access.environment.history, requested_scope(exchange)
    return next(
        (it.document for it in history if str(_event_id(it.document, scope)) == event_id), None
    )


def _since(old: Document | None, snapshot: Snapshot, scope: Scope) -> Payload:
    def build() -> Payload:
        event_id, part = _event_id(snapshot.document, scope), visible_part(snapshot, scope)
        events = _changes(old, part, snapshot.document, scope) if old else [_hydration(part)]
        payload = Payload(
            orjson.dumps({"events": [{"eventId": event_id, **event} for event in events]})
        )
        payload.tag = str(event_id)
        return payload

    return snapshot.derive((_since, old and old.digest, scope), build)


def _hydration(part: Document) -> Json:
    listed = {"features": part.flags, "segments": part.segments}
    return {
        "type": "hydration",
        **{name: list(fragments(items).values()) for name, items in listed.items()},
    }


def _changes(old: Document, part: Document, whole: Document, scope: Scope) -> list[Json]:
    changed, absent = differences(old.flags, part.flags)
    # What is absent but unchanged was out of scope all along.
    projects = {
        name: _project(old.flags[name])
        for name in absent
        if old.flags[name] != whole.flags.get(name)
    }
    removed = [
        name
        for name, it in projects.items()
        if scope.sees(Flag(Key(FLAG, name), (), FAILURE, project=it))
    ]
    newly_needed = segments_used(part.flags[name] for name in changed)
    could_have = segments_used(
        [
            *part.flags.values(),
            *(old.flags[name] for name in (*removed, *changed) if name in old.flags),
        ]
    )
    return [
        *(
            {"type": "segment-updated", "segment": orjson.Fragment(item)}
            for key, item in part.segments.items()
            if key in newly_needed or old.segments.get(key) != item
        ),
        *(
            {"type": "feature-updated", "feature": orjson.Fragment(part.flags[name])}
            for name in changed
        ),
        *(
            {"type": "feature-removed", "featureName": name, "project": projects[name]}
            for name in removed
        ),
        *(
            {"type": "segment-removed", "segmentId": int(key)}
            for key in old.segments
            if key not in whole.segments and key in could_have
        ),
    ]


def _project(flag: bytes) -> str:
    return str(orjson.loads(flag).get("project") or "default")
