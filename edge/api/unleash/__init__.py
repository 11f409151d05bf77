from edge.api.unleash import backend, frontend, reports
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route

_FRONTEND = Guard((Role.FRONTEND, Role.MOBILE))
_BACKEND = Guard((Role.BACKEND,))

API = Api(
    "Unleash",
    (
        Route("GET POST", "/api/frontend", frontend.enabled_toggles, _FRONTEND, "The flags that are on"),
        Route("GET POST", "/api/frontend/all", frontend.all_toggles, _FRONTEND, "Every flag, on or off"),
        Route("GET POST", "/api/frontend/features/{name*}", frontend.one_toggle, _FRONTEND, "One flag"),
        *(
            route
            for base in ("/api/frontend", "/api/frontend/all")
            for route in (
                Route("POST", f"{base}/client/metrics", reports.usage, _FRONTEND, "Report usage"),
                Route("POST", f"{base}/client/register", reports.registration, _FRONTEND, "Register an app"),
            )
        ),
        Route("GET POST", "/api/client/features", backend.features, _BACKEND, "The rules"),
        Route("GET", "/api/client/features/{name*}", backend.one_feature, _BACKEND, "One flag's rules"),
        Route("POST", "/api/client/metrics", reports.usage, _BACKEND, "Report usage"),
        Route("POST", "/api/client/register", reports.registration, _BACKEND, "Register an app"),
    ),
)
