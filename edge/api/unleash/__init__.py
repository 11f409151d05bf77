from collections.abc import Iterator

from edge.api.unleash import backend, changes, frontend, proxy, reports, validation
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route

_FRONTEND = Guard((Role.FRONTEND, Role.MOBILE))
_BACKEND = Guard((Role.BACKEND,))
_EITHER = Guard(tuple(Role))


def _frontend(base: str) -> Iterator[Route]:
    yield Route("GET POST", base, frontend.enabled_toggles, _FRONTEND, "The flags that are on")
    yield Route("GET POST", f"{base}/all", frontend.all_toggles, _FRONTEND, "Every flag, on or off")
    yield Route(
        "GET POST", f"{base}/features/{{name*}}", frontend.one_toggle, _FRONTEND, "One flag"
    )
    for sdk_url in (base, f"{base}/all"):
        yield Route("POST", f"{sdk_url}/client/metrics", reports.usage, _FRONTEND, "Report usage")
        yield Route(
            "POST", f"{sdk_url}/client/register", reports.registration, _FRONTEND, "Register an app"
        )


def _old_proxy() -> Iterator[Route]:
    yield Route("GET", "/proxy", frontend.enabled_toggles, _FRONTEND, "The flags that are on")
    yield Route("GET", "/proxy/all", frontend.all_toggles, _FRONTEND, "Every flag, on or off")
    yield Route("GET", "/proxy/client/features", backend.features, _BACKEND, "The rules")
    for base in ("/proxy", "/proxy/all"):
        yield Route(
            "POST",
            base,
            proxy.listing(with_disabled=base != "/proxy"),
            _FRONTEND,
            "The same, or named flags",
        )
        yield Route(
            "POST",
            f"{base}/client/metrics",
            proxy.answering_ok(reports.usage),
            _EITHER,
            "Report usage",
        )
    yield Route(
        "POST",
        "/proxy/client/register",
        proxy.answering_ok(reports.registration),
        _EITHER,
        "Register an app",
    )


API = Api(
    "Unleash",
    (
        *_frontend("/api/frontend"),
        *_frontend("/api/proxy"),
        *_old_proxy(),
        Route("GET POST", "/api/client/features", backend.features, _BACKEND, "The rules"),
        Route(
            "GET", "/api/client/features/{name*}", backend.one_feature, _BACKEND, "One flag's rules"
        ),
        Route("GET", "/api/client/delta", changes.delta, _BACKEND, "What has changed in the rules"),
        Route(
            "GET",
            "/api/client/streaming",
            changes.stream,
            _BACKEND,
            "A stream of changes to the rules",
        ),
        Route("POST", "/api/client/metrics", reports.usage, _BACKEND, "Report usage"),
        Route(
            "POST",
            "/api/client/metrics/bulk",
            reports.bulk,
            _BACKEND,
            "Report usage from an Edge further down",
        ),
        Route(
            "POST",
            "/api/client/metrics/edge",
            reports.discard,
            _BACKEND,
            "An Edge's report on itself, not kept",
        ),
        Route("POST", "/api/client/register", reports.registration, _BACKEND, "Register an app"),
        Route(
            "POST", "/edge/validate", validation.validate, None, "Which of these tokens are good"
        ),
    ),
)
