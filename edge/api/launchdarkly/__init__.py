"""The routes of LaunchDarkly's browser, mobile and server-side SDKs."""

from edge.api.launchdarkly import events, fdv2_results, fdv2_rules, replies, results, rules
from edge.engine.tree import Role
from edge.server.exchange import Exchange
from edge.server.routing import Api, Guard, Route, header_key, path_key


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
_FDV2_METHODS = "GET POST REPORT"

API = Api(
    "LaunchDarkly",
    (
        # Evaluated flags, for a server-side key.
        Route(
            "GET",
            "/sdk/evalx/contexts/{context}",
            results.poll,
            guard=_SERVER,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/sdk/evalx/context",
            results.poll,
            guard=_SERVER,
            summary="Results for the context in the body",
        ),
        Route(
            "GET",
            "/sdk/evalx/users/{context}",
            results.poll,
            guard=_SERVER,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/sdk/evalx/user",
            results.poll,
            guard=_SERVER,
            summary="Results for the context in the body",
        ),
        # Evaluated flags, for browsers.
        Route(
            "GET",
            "/sdk/evalx/{key}/contexts/{context}",
            results.poll,
            guard=_BROWSER,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/sdk/evalx/{key}/context",
            results.poll,
            guard=_BROWSER,
            summary="Results for the context in the body",
        ),
        Route(
            "GET",
            "/sdk/evalx/{key}/users/{context}",
            results.poll,
            guard=_BROWSER,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/sdk/evalx/{key}/user",
            results.poll,
            guard=_BROWSER,
            summary="Results for the context in the body",
        ),
        # Evaluated flags, for mobile apps.
        Route(
            "GET",
            "/msdk/evalx/contexts/{context}",
            results.poll,
            guard=_MOBILE,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/msdk/evalx/context",
            results.poll,
            guard=_MOBILE,
            summary="Results for the context in the body",
        ),
        Route(
            "GET",
            "/msdk/evalx/users/{context}",
            results.poll,
            guard=_MOBILE,
            summary="Results for a base64url context",
        ),
        Route(
            "REPORT",
            "/msdk/evalx/user",
            results.poll,
            guard=_MOBILE,
            summary="Results for the context in the body",
        ),
        # Streams that tell a browser or a mobile app to fetch its flags again.
        Route(
            "GET",
            "/eval/{key}/{context}",
            results.stream,
            guard=_BROWSER,
            summary="A stream of pings",
        ),
        Route("REPORT", "/eval/{key}", results.stream, guard=_BROWSER, summary="A stream of pings"),
        Route("GET", "/ping/{key}", results.pings, guard=_BROWSER, summary="A stream of pings"),
        Route(
            "GET", "/meval/{context}", results.stream, guard=_MOBILE, summary="A stream of pings"
        ),
        Route("REPORT", "/meval", results.stream, guard=_MOBILE, summary="A stream of pings"),
        Route("GET", "/mping", results.pings, guard=_MOBILE, summary="A stream of pings"),
        # What a browser should send events about.
        Route(
            "GET",
            "/sdk/goals/{key}",
            events.goals,
            guard=_BROWSER,
            summary="The click and page-view goals",
        ),
        # The rules, for server-side SDKs.
        Route(
            "GET", "/all", rules.stream_all, guard=_SERVER, summary="A stream of flags and segments"
        ),
        Route(
            "GET",
            "/flags",
            rules.stream_flags,
            guard=_SERVER,
            summary="A stream of flags, for old SDKs",
        ),
        Route(
            "GET",
            "/sdk/latest-all",
            rules.flags_and_segments,
            guard=_SERVER,
            summary="All flags and segments",
        ),
        Route("GET", "/sdk/flags", rules.all_flags, guard=_SERVER, summary="All flags"),
        Route("GET", "/sdk/flags/{name}", rules.one_flag, guard=_SERVER, summary="One flag"),
        Route(
            "GET", "/sdk/segments/{name}", rules.one_segment, guard=_SERVER, summary="One segment"
        ),
        # Version 2 of LaunchDarkly's flag delivery protocol (FDv2).
        Route(
            _FDV2_METHODS,
            "/sdk/poll",
            fdv2_rules.poll,
            guard=_SERVER,
            summary="All flags and segments, unless `basis` is current",
        ),
        Route(
            _FDV2_METHODS,
            "/sdk/stream",
            fdv2_rules.stream,
            guard=_SERVER,
            summary="A stream of flags and segments",
        ),
        Route(
            _FDV2_METHODS,
            "/sdk/poll/eval",
            fdv2_results.poll,
            guard=_CLIENT,
            summary="Results for the context in the body",
        ),
        Route(
            _FDV2_METHODS,
            "/sdk/poll/eval/{context}",
            fdv2_results.poll,
            guard=_CLIENT,
            summary="Results for a base64url context",
        ),
        Route(
            _FDV2_METHODS,
            "/sdk/stream/eval",
            fdv2_results.stream,
            guard=_CLIENT,
            summary="A stream of results for the context in the body",
        ),
        Route(
            _FDV2_METHODS,
            "/sdk/stream/eval/{context}",
            fdv2_results.stream,
            guard=_CLIENT,
            summary="A stream of results for a base64url context",
        ),
        # Events that SDKs send.
        Route(
            "POST", "/bulk", events.accept, guard=_SERVER, summary="Analytics or diagnostic events"
        ),
        Route(
            "POST",
            "/diagnostic",
            events.accept,
            guard=_SERVER,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/mobile",
            events.accept,
            guard=_MOBILE,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/mobile/events",
            events.accept,
            guard=_MOBILE,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/mobile/events/bulk",
            events.accept,
            guard=_MOBILE,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/mobile/events/diagnostic",
            events.accept,
            guard=_MOBILE,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/events/bulk/{key}",
            events.accept,
            guard=_BROWSER,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "POST",
            "/events/diagnostic/{key}",
            events.accept,
            guard=_BROWSER,
            summary="Analytics or diagnostic events",
        ),
        Route(
            "GET",
            "/a/{key}.gif",
            events.accept_image,
            guard=_BROWSER,
            summary="Analytics events, from old browsers",
        ),
    ),
    finish=replies.finish,
    sdk_view=results.SDK_VIEW,
)
