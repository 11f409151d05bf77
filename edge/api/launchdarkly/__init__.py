from collections.abc import Iterator

from edge.api.launchdarkly import events, results, rules
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route, path_key

_BROWSER = Guard((Role.FRONTEND,), path_key, "the path", unknown_status=404, wrong_kind_status=404)
_MOBILE = Guard((Role.MOBILE,), wrong_kind_status=401)
_SERVER = Guard((Role.BACKEND,), wrong_kind_status=401)


def _polls(base: str, guard: Guard) -> Iterator[Route]:
    for noun in ("context", "user"):
        yield Route(
            "GET",
            f"{base}/{noun}s/{{context}}",
            results.poll,
            guard,
            "Results for a base64url context",
        )
        yield Route(
            "REPORT", f"{base}/{noun}", results.poll, guard, "Results for the context in the body"
        )


API = Api(
    "LaunchDarkly",
    (
        *_polls("/sdk/evalx", _SERVER),
        *_polls("/sdk/evalx/{key}", _BROWSER),
        *_polls("/msdk/evalx", _MOBILE),
        Route("GET", "/eval/{key}/{context}", results.stream, _BROWSER, "A stream of pings"),
        Route("REPORT", "/eval/{key}", results.stream, _BROWSER, "A stream of pings"),
        Route("GET", "/ping/{key}", results.pings, _BROWSER, "A stream of pings"),
        Route("GET", "/meval/{context}", results.stream, _MOBILE, "A stream of pings"),
        Route("REPORT", "/meval", results.stream, _MOBILE, "A stream of pings"),
        Route("GET", "/mping", results.pings, _MOBILE, "A stream of pings"),
        Route("GET", "/sdk/goals/{key}", events.goals, _BROWSER, "The click and page-view goals"),
        Route("GET", "/all", rules.stream_all, _SERVER, "A stream of flags and segments"),
        Route("GET", "/flags", rules.stream_flags, _SERVER, "A stream of flags, for old SDKs"),
        Route("GET", "/sdk/latest-all", rules.latest_all, _SERVER, "All flags and segments"),
        Route("GET", "/sdk/flags", rules.all_flags, _SERVER, "All flags"),
        Route("GET", "/sdk/flags/{name}", rules.one_flag, _SERVER, "One flag"),
        Route("GET", "/sdk/segments/{name}", rules.one_segment, _SERVER, "One segment"),
        *(
            Route(
                "GET POST",
                f"/sdk/{mode}{rest}",
                results.fall_back,
                None,
                "Tells an FDv2 SDK to use FDv1",
            )
            for mode in ("poll", "stream")
            for rest in ("", "/eval", "/eval/{context}")
        ),
        *(
            Route("POST", path, events.accept, guard, "Analytics or diagnostic events")
            for guard, paths in (
                (_SERVER, "/bulk /diagnostic"),
                (_MOBILE, "/mobile /mobile/events /mobile/events/bulk /mobile/events/diagnostic"),
                (_BROWSER, "/events/bulk/{key} /events/diagnostic/{key}"),
            )
            for path in paths.split()
        ),
        Route(
            "GET",
            "/a/{key}.gif",
            events.accept_image,
            _BROWSER,
            "Analytics events, from old browsers",
        ),
    ),
)
