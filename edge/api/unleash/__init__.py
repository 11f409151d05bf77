"""The routes of Unleash's SDKs, and those of Unleash Edge and the old Unleash Proxy."""

from edge.api.unleash import backend, changes, frontend, proxy, reports, toggles, validation
from edge.engine.tree import Role
from edge.server.caller import Evaluating
from edge.server.routing import Api, Guard, Messages, Route

_FRONTEND = Guard(roles=(Role.FRONTEND, Role.MOBILE))
_BACKEND = Guard(roles=(Role.BACKEND,))
_ANY_KEY = Guard(roles=tuple(Role))

_TOGGLES = Messages(
    query="flagNames namePrefix h",
    query_without_body="userId sessionId appName properties",
    body="UnleashRequest",
    reply="UnleashToggles",
    has_etag=True,
)
_USAGE = Messages(body="UnleashUsage", status="2XX")
_REGISTRATION = Messages(body="UnleashRegistration", status="2XX")

API = Api(
    "Unleash",
    (
        # The frontend API, for browser and mobile SDKs.
        Route(
            "The flags that are on",
            frontend.listing(with_disabled=False),
            at={_FRONTEND: ["GET POST /api/frontend", "GET POST /api/proxy", "GET /proxy"]},
            shows_off_flags=False,
            messages=_TOGGLES,
        ),
        Route(
            "Every flag, on or off",
            frontend.listing(with_disabled=True),
            at={
                _FRONTEND: [
                    "GET POST /api/frontend/all",
                    "GET POST /api/proxy/all",
                    "GET /proxy/all",
                ]
            },
            shows_off_flags=True,
            messages=_TOGGLES,
        ),
        # The caller must know the name, so Unleash Edge keeps this beside DISABLE_ALL_ENDPOINT.
        Route(
            "One flag",
            Evaluating(frontend.read, frontend.one_toggle),
            at={
                _FRONTEND: [
                    "GET POST /api/frontend/features/{name*}",
                    "GET POST /api/proxy/features/{name*}",
                ]
            },
            shows_off_flags=False,
            messages=_TOGGLES._replace(query="h", reply="UnleashToggle"),
        ),
        # An SDK appends to the URL that it was given, and that URL may end in /all.
        Route(
            "Report usage",
            reports.usage,
            at={
                _FRONTEND: [
                    "POST /api/frontend/client/metrics",
                    "POST /api/frontend/all/client/metrics",
                    "POST /api/proxy/client/metrics",
                    "POST /api/proxy/all/client/metrics",
                ],
                _BACKEND: ["POST /api/client/metrics"],
            },
            shows_off_flags=False,
            messages=_USAGE,
        ),
        Route(
            "Register an app",
            reports.registration,
            at={
                _FRONTEND: [
                    "POST /api/frontend/client/register",
                    "POST /api/frontend/all/client/register",
                    "POST /api/proxy/client/register",
                    "POST /api/proxy/all/client/register",
                ],
                _BACKEND: ["POST /api/client/register"],
            },
            shows_off_flags=False,
            messages=_REGISTRATION,
        ),
        # Where the old Unleash Proxy differs.
        Route(
            "The flags that are on, or named flags",
            proxy.listing(with_disabled=False),
            at={_FRONTEND: ["POST /proxy"]},
            shows_off_flags=False,
            messages=_TOGGLES,
        ),
        Route(
            "Every flag, or named flags",
            proxy.listing(with_disabled=True),
            at={_FRONTEND: ["POST /proxy/all"]},
            shows_off_flags=True,
            messages=_TOGGLES,
        ),
        Route(
            "Report usage",
            proxy.usage,
            at={_ANY_KEY: ["POST /proxy/client/metrics", "POST /proxy/all/client/metrics"]},
            shows_off_flags=False,
            messages=_USAGE,
        ),
        Route(
            "Register an app",
            proxy.registration,
            at={_ANY_KEY: ["POST /proxy/client/register"]},
            shows_off_flags=False,
            messages=_REGISTRATION,
        ),
        # The client API, for backend SDKs and for an Edge that has this one as its upstream.
        Route(
            "The rules",
            backend.features,
            at={_BACKEND: ["GET POST /api/client/features", "GET /proxy/client/features"]},
            shows_off_flags=False,
            messages=Messages(query="project namePrefix", reply="UnleashRules", has_etag=True),
        ),
        Route(
            "One flag's rules",
            backend.one_feature,
            at={_BACKEND: ["GET /api/client/features/{name*}"]},
            shows_off_flags=False,
            messages=Messages(reply="UnleashFeature", has_etag=True),
        ),
        Route(
            "What has changed in the rules",
            changes.delta,
            at={_BACKEND: ["GET /api/client/delta"]},
            shows_off_flags=False,
            messages=Messages(query="project namePrefix", reply="UnleashDelta", has_etag=True),
        ),
        Route(
            "A stream of changes to the rules",
            changes.stream,
            at={_BACKEND: ["GET /api/client/streaming"]},
            shows_off_flags=False,
            messages=Messages(
                query="project namePrefix", events="Events whose data is an UnleashDelta"
            ),
        ),
        Route(
            "Report usage from an Edge further down",
            reports.bulk,
            at={_BACKEND: ["POST /api/client/metrics/bulk"]},
            shows_off_flags=False,
            messages=Messages(body="UnleashBulkUsage", status="202"),
        ),
        Route(
            "An Edge's report on itself, not kept",
            reports.discard,
            at={_BACKEND: ["POST /api/client/metrics/edge"]},
            shows_off_flags=False,
            messages=Messages(body="AnyObject", status="202"),
        ),
        Route(
            "Which of these tokens are good",
            validation.validate,
            at={None: ["POST /edge/validate"]},
            shows_off_flags=False,
            messages=Messages(body="UnleashTokens", reply="UnleashValidTokens"),
        ),
    ),
    sdk_view=toggles.SDK_VIEW,
)
