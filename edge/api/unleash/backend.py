"""The rules themselves, for Unleash's backend SDKs."""

import re
from collections.abc import Iterable, Iterator

from edge.dialects.javascript import as_text
from edge.dialects.unleash import UNLEASH
from edge.engine.document import Document
from edge.engine.json_text import Fragment, as_fragments, decode, encode, require_room_to_write
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Json
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply

# An SDK states which version of Unleash's client specification it follows.
_SPEC_VERSION = re.compile(r"v?(?P<major>[0-9]{1,9})\.(?P<minor>[0-9]{1,9})")
_FIRST_SPEC_WITH_SEGMENTS = (4, 2)

# Finds segment ids without parsing the flag. Flags are kept as compact JSON, in which a quote
# inside a string is escaped, so this matches only a real "segments" member.
_SEGMENT_IDS = re.compile(rb'"segments":\[([^\]]+)\]')

# Stands in for constraints that are missing or malformed, so that their strategy matches no one.
_IMPOSSIBLE_CONSTRAINT = {"contextName": "userId", "operator": "IN", "values": []}


async def features(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(UNLEASH)
    scope = requested_scope(exchange)

    # An SDK that predates segments would ignore them, and turn flags on for everyone.
    # Such an SDK gets each segment's constraints copied into the strategies that use it.
    inline_segments = True
    spec = _SPEC_VERSION.match(exchange.request.headers.get("Unleash-Client-Spec", ""))
    if spec:
        version = (int(spec["major"]), int(spec["minor"]))
        inline_segments = version < _FIRST_SPEC_WITH_SEGMENTS

    cache_key = (features, scope, inline_segments)
    payload = snapshot.cached(cache_key, lambda: _features(snapshot, scope, inline_segments))
    return reply(exchange, payload)


async def one_feature(exchange: Exchange) -> Reply:
    snapshot = exchange.native_snapshot(UNLEASH)
    name = exchange.params["name"]
    if snapshot.find(name, exchange.access.scope) is None:
        raise RefusalError(404, "this key has no flag of that name")

    return reply(exchange, Payload(snapshot.document.flags[name]))


def requested_scope(exchange: Exchange) -> Scope:
    """The key's scope, narrowed by the query's `project` and `namePrefix`."""
    scope = exchange.access.scope

    # Only a key for all projects may choose some; any other key keeps its own.
    names_projects = exchange.query.get("project", "*") not in ("", "*")
    may_choose = scope.projects is None and not exchange.state.quirks.ignores_project_parameter
    if names_projects and may_choose:
        projects = exchange.request.query.getall("project", ())
        scope = scope._replace(projects=frozenset(projects))

    prefix = exchange.query.get("namePrefix")
    if prefix:
        scope = scope.narrowed(frozenset(), (prefix,))
    return scope


def visible_part(snapshot: Snapshot, scope: Scope) -> Document:
    """The flags in scope, and the segments that they use."""
    document = snapshot.document

    flags = {}
    for flag in snapshot.visible(scope):
        name = flag.key.name
        flags[name] = document.flags[name]

    segments = {}
    for segment_id in sorted(segments_used(flags.values())):
        if segment_id in document.segments:
            segments[segment_id] = document.segments[segment_id]

    return Document(flags, segments)


def segments_used(flags: Iterable[bytes]) -> set[str]:
    """The ids of the segments that these flags refer to."""
    used = set()
    for flag in flags:
        for id_list in _SEGMENT_IDS.findall(flag):
            for written_id in id_list.split(b","):
                # 7, "7" and 7.0 all name the same segment.
                segment_id = written_id.strip(b'"').removesuffix(b".0")
                used.add(segment_id.decode())
    return used


def _features(snapshot: Snapshot, scope: Scope, inline_segments: bool) -> Payload:
    visible = visible_part(snapshot, scope)

    body: dict[str, Json] = {"version": 2}
    if inline_segments:
        body["features"] = _with_segments_inlined(visible)
    else:
        body["features"] = list(as_fragments(visible.flags).values())
        body["segments"] = list(as_fragments(visible.segments).values())
    body["query"] = {"inlineSegmentConstraints": inline_segments}

    return Payload(encode(body))


def _with_segments_inlined(document: Document) -> list[Json]:
    """The flags, with each strategy's segments replaced by their constraints.

    The reply can be many times the size of the document, so each segment is parsed only once.
    """
    constraints_by_segment = {}
    for segment_id, segment in document.segments.items():
        constraints_by_segment[segment_id] = list(map(encode, _constraints_of(decode(segment))))

    flags = [decode(flag) for flag in document.flags.values()]
    copied_bytes = 0
    for strategy in _strategies_with_segments(flags):
        constraints = _constraints_of(strategy)
        for segment_id in strategy.pop("segments"):
            copied = constraints_by_segment.get(as_text(segment_id))
            if copied is None:
                constraints.append(_IMPOSSIBLE_CONSTRAINT)
            else:
                constraints += map(Fragment, copied)
                copied_bytes += sum(map(len, copied))
        strategy["constraints"] = constraints

    require_room_to_write(document.size + copied_bytes)
    return flags


def _strategies_with_segments(flags: list[Json]) -> Iterator[Json]:
    for flag in flags:
        strategies = flag.get("strategies")
        for strategy in strategies if isinstance(strategies, list) else ():
            segment_ids = strategy.get("segments") if isinstance(strategy, dict) else None
            if segment_ids and isinstance(segment_ids, list):
                yield strategy


def _constraints_of(strategy_or_segment: Json) -> list[Json]:
    constraints = strategy_or_segment.get("constraints") or []
    if isinstance(constraints, list):
        return constraints
    return [_IMPOSSIBLE_CONSTRAINT]
