"""The routes of Unleash's SDKs, and those of Unleash Edge and the old Unleash Proxy."""

from edge.api.unleash import backend, changes, frontend, proxy, reports, toggles, validation
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route

_FRONTEND = Guard(roles=(Role.FRONTEND, Role.MOBILE))
_BACKEND = Guard(roles=(Role.BACKEND,))
_ANY_KEY = Guard(roles=tuple(Role))

API = Api(
    "Unleash",
    (
        # The frontend API, for browser and mobile SDKs.
        Route(
            "GET POST",
            "/api/frontend",
            frontend.enabled_toggles,
            guard=_FRONTEND,
            summary="The flags that are on",
        ),
        Route(
            "GET POST",
            "/api/frontend/all",
            frontend.all_toggles,
            guard=_FRONTEND,
            summary="Every flag, on or off",
        ),
        Route(
            "GET POST",
            "/api/frontend/features/{name*}",
            frontend.one_toggle,
            guard=_FRONTEND,
            summary="One flag",
        ),
        Route(
            "POST",
            "/api/frontend/client/metrics",
            reports.usage,
            guard=_FRONTEND,
            summary="Report usage",
        ),
        Route(
            "POST",
            "/api/frontend/client/register",
            reports.registration,
            guard=_FRONTEND,
            summary="Register an app",
        ),
        # An SDK appends to the URL that it was given, and that URL may end in /all.
        Route(
            "POST",
            "/api/frontend/all/client/metrics",
            reports.usage,
            guard=_FRONTEND,
            summary="Report usage",
        ),
        Route(
            "POST",
            "/api/frontend/all/client/register",
            reports.registration,
            guard=_FRONTEND,
            summary="Register an app",
        ),
        # The frontend API again, under /api/proxy.
        Route(
            "GET POST",
            "/api/proxy",
            frontend.enabled_toggles,
            guard=_FRONTEND,
            summary="The flags that are on",
        ),
        Route(
            "GET POST",
            "/api/proxy/all",
            frontend.all_toggles,
            guard=_FRONTEND,
            summary="Every flag, on or off",
        ),
        Route(
            "GET POST",
            "/api/proxy/features/{name*}",
            frontend.one_toggle,
            guard=_FRONTEND,
            summary="One flag",
        ),
        Route(
            "POST",
            "/api/proxy/client/metrics",
            reports.usage,
            guard=_FRONTEND,
            summary="Report usage",
        ),
        Route(
            "POST",
            "/api/proxy/client/register",
            reports.registration,
            guard=_FRONTEND,
            summary="Register an app",
        ),
        Route(
            "POST",
            "/api/proxy/all/client/metrics",
            reports.usage,
            guard=_FRONTEND,
            summary="Report usage",
        ),
        Route(
            "POST",
            "/api/proxy/all/client/register",
            reports.registration,
            guard=_FRONTEND,
            summary="Register an app",
        ),
        # The old Unleash Proxy.
        Route(
            "GET",
            "/proxy",
            frontend.enabled_toggles,
            guard=_FRONTEND,
            summary="The flags that are on",
        ),
        Route(
            "GET",
            "/proxy/all",
            frontend.all_toggles,
            guard=_FRONTEND,
            summary="Every flag, on or off",
        ),
        Route(
            "GET", "/proxy/client/features", backend.features, guard=_BACKEND, summary="The rules"
        ),
        Route(
            "POST",
            "/proxy",
            proxy.listing_handler(with_disabled=False),
            guard=_FRONTEND,
            summary="The same, or named flags",
        ),
        Route("POST", "/proxy/client/metrics", proxy.usage, guard=_ANY_KEY, summary="Report usage"),
        Route(
            "POST",
            "/proxy/all",
            proxy.listing_handler(with_disabled=True),
            guard=_FRONTEND,
            summary="The same, or named flags",
        ),
        Route(
            "POST", "/proxy/all/client/metrics", proxy.usage, guard=_ANY_KEY, summary="Report usage"
        ),
        Route(
            "POST",
            "/proxy/client/register",
            proxy.registration,
            guard=_ANY_KEY,
            summary="Register an app",
        ),
        # The client API, for backend SDKs and for an Edge that has this one as its upstream.
        Route(
            "GET POST",
            "/api/client/features",
            backend.features,
            guard=_BACKEND,
            summary="The rules",
        ),
        Route(
            "GET",
            "/api/client/features/{name*}",
            backend.one_feature,
            guard=_BACKEND,
            summary="One flag's rules",
        ),
        Route(
            "GET",
            "/api/client/delta",
            changes.delta,
            guard=_BACKEND,
            summary="What has changed in the rules",
        ),
        Route(
            "GET",
            "/api/client/streaming",
            changes.stream,
            guard=_BACKEND,
            summary="A stream of changes to the rules",
        ),
        Route("POST", "/api/client/metrics", reports.usage, guard=_BACKEND, summary="Report usage"),
        Route(
            "POST",
            "/api/client/metrics/bulk",
            reports.bulk,
            guard=_BACKEND,
            summary="Report usage from an Edge further down",
        ),
        Route(
            "POST",
            "/api/client/metrics/edge",
            reports.discard,
            guard=_BACKEND,
            summary="An Edge's report on itself, not kept",
        ),
        Route(
            "POST",
            "/api/client/register",
            reports.registration,
            guard=_BACKEND,
            summary="Register an app",
        ),
        Route(
            "POST",
            "/edge/validate",
            validation.validate,
            guard=None,
            summary="Which of these tokens are good",
        ),
    ),
    sdk_view=toggles.SDK_VIEW,
)
