"""The rules as delta events, for backend SDKs and for other Flag Edges.

A client names the last event id that it has seen. If that version of the rules is still in the
environment's history, the client gets only what has changed since. Otherwise it gets a
"hydration" event, which holds everything.
"""

import zlib

from edge.api.unleash.backend import requested_scope, segments_used, visible_part
from edge.dialects.unleash import UNLEASH
from edge.engine.document import Document, differences
from edge.engine.json_text import as_fragment, as_fragments, encode, member_of
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FAILURE, FLAG, Flag, Key
from edge.engine.types import Json
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply
from edge.server.push import hub

_NO_EVENTS = b'{"events":[]}'
_EVENT_ID_LIMIT = 2**31


async def delta(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(UNLEASH)
    scope = requested_scope(exchange)

    etag = exchange.request.headers.get("If-None-Match", "")
    last_event_id = etag.removeprefix("W/").strip('"')
    old = _document_in_history(exchange, last_event_id, scope)

    payload = _events_since(old, snapshot, scope)
    if payload.body == _NO_EVENTS:
        return Reply(304, f'ETag: W/"{last_event_id}"\r\n')
    return reply(exchange, payload, conditional=False)


async def stream(exchange: Exchange) -> Reply:
    # Refuses the request if the flags are another vendor's, or are not there yet.
    exchange.native_snapshot(UNLEASH)
    scope = requested_scope(exchange)

    last_event_id = exchange.request.headers.get("Last-Event-ID", "")
    last_sent = _document_in_history(exchange, last_event_id, scope)
    next_event_name = "unleash-connected"

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal last_sent, next_event_name
        old = last_sent
        event_name = next_event_name
        last_sent = snapshot.document
        next_event_name = "unleash-updated"

        payload = _events_since(old, snapshot, scope)
        # The first event is sent even if the client is up to date.
        if payload.body == _NO_EVENTS and event_name == "unleash-updated":
            return b""

        cache_key = (stream, payload, event_name)
        return snapshot.cached(cache_key, lambda: hub.event(payload.body, event_name, payload.tag))

    return exchange.stream(produce)


def _event_id(document: Document, scope: Scope) -> int:
    """The id of one version of the rules, as one scope sees it.

    It comes from the content, so it means the same on every replica. The scope is part of it, so
    a client whose scope has changed gets a hydration.
    """
    projects: Json = True  # Stands for all projects.
    if scope.projects is not None:
        projects = sorted(scope.projects)
    prefixes = [name_filter.prefixes for name_filter in scope.filters]

    scope_checksum = zlib.crc32(encode((projects, prefixes)))
    return (document.digest ^ scope_checksum) % _EVENT_ID_LIMIT


def _document_in_history(exchange: Exchange, event_id: str, scope: Scope) -> Document | None:
    for version in exchange.access.environment.history:
        if str(_event_id(version.document, scope)) == event_id:
            return version.document
    return None


def _events_since(old: Document | None, snapshot: Snapshot, scope: Scope) -> Payload:
    """What brings a client from `old` to the snapshot. The payload's tag is the new event id."""

    def build() -> Payload:
        event_id = _event_id(snapshot.document, scope)
        visible = visible_part(snapshot, scope)
        if old is None:
            events = [_hydration_event(visible)]
        else:
            events = _change_events(old=old, new=snapshot.document, visible=visible, scope=scope)

        events_with_id = [{"eventId": event_id, **event} for event in events]
        return Payload(encode({"events": events_with_id}), tag=str(event_id))

    old_digest = old.digest if old else None
    return snapshot.cached((_events_since, old_digest, scope), build)


def _hydration_event(visible: Document) -> Json:
    return {
        "type": "hydration",
        "features": list(as_fragments(visible.flags).values()),
        "segments": list(as_fragments(visible.segments).values()),
    }


def _change_events(*, old: Document, new: Document, visible: Document, scope: Scope) -> list[Json]:
    """`old` and `new` are whole documents, and `visible` is the part of `new` that is in scope."""
    changed, absent = differences(old.flags, visible.flags)

    removed = {}  # Each removed flag's project, by the flag's name.
    for name in absent:
        # A flag that is absent but unchanged was out of scope all along.
        if old.flags[name] == new.flags.get(name):
            continue
        project = _project_of(old.flags[name])
        if _is_in_scope(name, project, scope):
            removed[name] = project

    events: list[Json] = []

    # A changed flag may now use a segment that the client never got, though it is not new.
    used_by_changed = segments_used(visible.flags[name] for name in changed)
    for segment_id, segment in visible.segments.items():
        if segment_id in used_by_changed or old.segments.get(segment_id) != segment:
            events.append({"type": "segment-updated", "segment": as_fragment(segment)})

    for name in changed:
        feature = as_fragment(visible.flags[name])
        events.append({"type": "feature-updated", "feature": feature})

    for name, project in removed.items():
        events.append({"type": "feature-removed", "featureName": name, "project": project})

    # A client hears of a segment's removal only if it may hold that segment.
    client_flags = list(visible.flags.values())
    for name in (*removed, *changed):
        if name in old.flags:
            client_flags.append(old.flags[name])
    client_segments = segments_used(client_flags)

    for segment_id in old.segments:
        if segment_id not in new.segments and segment_id in client_segments:
            events.append({"type": "segment-removed", "segmentId": int(segment_id)})

    return events


def _project_of(flag: bytes) -> str:
    project = member_of(flag, "project")
    return str(project or "default")


def _is_in_scope(name: str, project: str, scope: Scope) -> bool:
    # The snapshot may no longer hold this flag, so the scope is shown one with no rules.
    flag = Flag(Key(FLAG, name), (), FAILURE, project=project)
    return scope.sees(flag)
