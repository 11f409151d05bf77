"""The routes of LaunchDarkly's browser, mobile and server-side SDKs."""

from edge.api.launchdarkly import events, fdv2_results, fdv2_rules, replies, results, rules
from edge.engine.tree import Role
from edge.server.caller import Evaluating
from edge.server.exchange import Exchange
from edge.server.routing import Api, Guard, Messages, Route, header_key, path_key


def _key_in_query_or_header(exchange: Exchange) -> str | None:
    """A browser's EventSource cannot send a header."""
    return exchange.query.get("auth") or header_key(exchange)


_BROWSER = Guard(
    roles=(Role.FRONTEND,),
    find_key=path_key,
    place="the path",
    unknown_status=404,
    wrong_kind_status=404,
)
_MOBILE = Guard(roles=(Role.MOBILE,), wrong_kind_status=401)
_SERVER = Guard(roles=(Role.BACKEND,), wrong_kind_status=401)
_CLIENT = Guard(
    roles=(Role.FRONTEND, Role.MOBILE),
    find_key=_key_in_query_or_header,
    place="the Authorization header, or ?auth=",
    wrong_kind_status=401,
)

_POLL = Evaluating(results.read_for_poll, results.poll)
_STREAM = Evaluating(results.read_for_stream, results.stream)

_RESULTS = Messages(
    query="withReasons flagNames namePrefix h",
    body="LaunchDarklyContext",
    reply="LaunchDarklyResults",
    has_etag=True,
)
_PINGS = Messages(events="A ping on connecting, and whenever a flag changes")
_PINGS_FOR_CONTEXT = Messages(
    query="withReasons h",
    body="LaunchDarklyContext",
    events="A ping on connecting, and whenever this context's results change",
)
_RULE_EVENTS = Messages(events="A put event with all rules, and then patch and delete events")
_TRANSFERS = "The events of a LaunchDarklyTransfer, on connecting and after each change"
_EVENTS = Messages(body="LaunchDarklyEvents", status="202")

API = Api(
    "LaunchDarkly",
    (
        # Evaluated flags. A server's routes come first, as a browser's match their paths too.
        Route(
            "Results for a context",
            _POLL,
            at=[
                "GET /sdk/evalx/contexts/{context}",
                "REPORT /sdk/evalx/context",
                "GET /sdk/evalx/users/{context}",
                "REPORT /sdk/evalx/user",
            ],
            guard=_SERVER,
            shows_off_flags=True,
            messages=_RESULTS,
        ),
        Route(
            "Results for a context",
            _POLL,
            at=[
                "GET /sdk/evalx/{key}/contexts/{context}",
                "REPORT /sdk/evalx/{key}/context",
                "GET /sdk/evalx/{key}/users/{context}",
                "REPORT /sdk/evalx/{key}/user",
            ],
            guard=_BROWSER,
            shows_off_flags=True,
            messages=_RESULTS,
        ),
        Route(
            "Results for a context",
            _POLL,
            at=[
                "GET /msdk/evalx/contexts/{context}",
                "REPORT /msdk/evalx/context",
                "GET /msdk/evalx/users/{context}",
                "REPORT /msdk/evalx/user",
            ],
            guard=_MOBILE,
            shows_off_flags=True,
            messages=_RESULTS,
        ),
        # Streams that tell a browser or a mobile app to fetch its flags again.
        Route(
            "A stream of pings",
            _STREAM,
            at=["GET /eval/{key}/{context}", "REPORT /eval/{key}"],
            guard=_BROWSER,
            shows_off_flags=False,
            messages=_PINGS_FOR_CONTEXT,
        ),
        Route(
            "A stream of pings",
            _STREAM,
            at=["GET /meval/{context}", "REPORT /meval"],
            guard=_MOBILE,
            shows_off_flags=False,
            messages=_PINGS_FOR_CONTEXT,
        ),
        Route(
            "A stream of pings",
            results.pings,
            at=["GET /ping/{key}"],
            guard=_BROWSER,
            shows_off_flags=False,
            messages=_PINGS,
        ),
        Route(
            "A stream of pings",
            results.pings,
            at=["GET /mping"],
            guard=_MOBILE,
            shows_off_flags=False,
            messages=_PINGS,
        ),
        # The rules, for server-side SDKs.
        Route(
            "A stream of flags and segments",
            rules.stream_all,
            at=["GET /all"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=_RULE_EVENTS,
        ),
        Route(
            "A stream of flags, for old SDKs",
            rules.stream_flags,
            at=["GET /flags"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=_RULE_EVENTS,
        ),
        Route(
            "All flags and segments",
            rules.flags_and_segments,
            at=["GET /sdk/latest-all"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(reply="LaunchDarklyRules", has_etag=True),
        ),
        Route(
            "All flags",
            rules.all_flags,
            at=["GET /sdk/flags"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(reply="LaunchDarklyItems", has_etag=True),
        ),
        Route(
            "One flag",
            rules.one_flag,
            at=["GET /sdk/flags/{name}"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(reply="LaunchDarklyItem", has_etag=True),
        ),
        Route(
            "One segment",
            rules.one_segment,
            at=["GET /sdk/segments/{name}"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(reply="LaunchDarklyItem", has_etag=True),
        ),
        # Version 2 of LaunchDarkly's flag delivery protocol (FDv2).
        Route(
            "All flags and segments, unless `basis` is current",
            fdv2_rules.poll,
            at=["GET POST REPORT /sdk/poll"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(query="basis", reply="LaunchDarklyTransfer"),
        ),
        Route(
            "A stream of flags and segments",
            fdv2_rules.stream,
            at=["GET POST REPORT /sdk/stream"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=Messages(query="basis", events=_TRANSFERS),
        ),
        Route(
            "Results for a context",
            Evaluating(fdv2_results.read_for_poll, fdv2_results.poll),
            at=["GET POST REPORT /sdk/poll/eval", "GET POST REPORT /sdk/poll/eval/{context}"],
            guard=_CLIENT,
            shows_off_flags=True,
            messages=_RESULTS._replace(query="basis withReasons h", reply="LaunchDarklyTransfer"),
        ),
        Route(
            "A stream of results for a context",
            Evaluating(fdv2_results.read_for_stream, fdv2_results.stream),
            at=["GET POST REPORT /sdk/stream/eval", "GET POST REPORT /sdk/stream/eval/{context}"],
            guard=_CLIENT,
            shows_off_flags=True,
            messages=_PINGS_FOR_CONTEXT._replace(query="basis withReasons h", events=_TRANSFERS),
        ),
        # Events that SDKs send, and what a browser should send events about.
        Route(
            "Analytics or diagnostic events",
            events.accept,
            at=["POST /bulk", "POST /diagnostic"],
            guard=_SERVER,
            shows_off_flags=False,
            messages=_EVENTS,
        ),
        Route(
            "Analytics or diagnostic events",
            events.accept,
            at=[
                "POST /mobile",
                "POST /mobile/events",
                "POST /mobile/events/bulk",
                "POST /mobile/events/diagnostic",
            ],
            guard=_MOBILE,
            shows_off_flags=False,
            messages=_EVENTS,
        ),
        Route(
            "Analytics or diagnostic events",
            events.accept,
            at=["POST /events/bulk/{key}", "POST /events/diagnostic/{key}"],
            guard=_BROWSER,
            shows_off_flags=False,
            messages=_EVENTS,
        ),
        Route(
            "Analytics events, from old browsers",
            events.accept_image,
            at=["GET /a/{key}.gif"],
            guard=_BROWSER,
            shows_off_flags=False,
            messages=Messages(query="d", content_type="image/gif"),
        ),
        Route(
            "The click and page-view goals",
            events.goals,
            at=["GET /sdk/goals/{key}"],
            guard=_BROWSER,
            shows_off_flags=False,
            messages=Messages(reply="LaunchDarklyGoals", has_etag=True),
        ),
    ),
    finish=replies.finish,
    sdk_view=results.SDK_VIEW,
)
