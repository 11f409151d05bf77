"""Routes for the people and tools that run Flag Edge."""

from edge.ops import admin, console, foreign, probes, prometheus
from edge.server.quirks import Quirks
from edge.server.routing import ADMIN, Api, Route

_STATUS_HANDLERS = {
    "own": probes.status,
    "ld-relay": foreign.relay_status,
    "configcat-proxy": foreign.configcat_status,
}


def status_api(quirks: Quirks) -> Api:
    handler = _STATUS_HANDLERS[quirks.status_format]
    route = Route(
        "GET", "/status", handler, None, "Each environment's source, freshness and last error"
    )
    return Api("Operations", (route,), for_sdks=False)


API = Api(
    "Operations",
    (
        Route("GET HEAD", "/health", probes.health, None, "200 while the process can serve"),
        Route("GET HEAD", "/ready", probes.ready, None, "200 once every environment has flags"),
        Route("GET", "/metrics", prometheus.scrape, None, "Prometheus metrics"),
        Route(
            "POST", "/admin/explain", admin.explain, ADMIN, "The decisions for a context, and why"
        ),
        Route(
            "GET",
            "/admin/overview",
            admin.overview,
            ADMIN,
            "For the console: status, usage and recent changes",
        ),
        Route(
            "GET", "/admin/flags", admin.flags, ADMIN, "For the console: each flag's rules in words"
        ),
        Route("GET", "/console", console.static("index.html", "text/html"), None, "The console"),
        Route(
            "GET",
            "/console/console.js",
            console.static("console.js", "text/javascript"),
            None,
            "Its script",
        ),
        Route(
            "GET",
            "/console/console.css",
            console.static("console.css", "text/css"),
            None,
            "Its styles",
        ),
        Route(
            "GET HEAD",
            "/internal-backstage/health",
            foreign.edge_health,
            None,
            "/health, as Unleash Edge has it",
        ),
        Route(
            "GET HEAD",
            "/internal-backstage/ready",
            foreign.edge_ready,
            None,
            "/ready, as Unleash Edge has it",
        ),
        Route("GET", "/internal-backstage/metrics", prometheus.scrape, None, "Prometheus metrics"),
        Route(
            "GET",
            "/internal-backstage/features",
            foreign.edge_features,
            ADMIN,
            "Each Unleash environment's rules",
        ),
        Route(
            "GET",
            "/internal-backstage/tokens",
            foreign.edge_tokens,
            ADMIN,
            "The keys in use, masked",
        ),
        Route(
            "GET HEAD",
            "/proxy/health",
            foreign.proxy_health,
            None,
            "/ready, as Unleash Proxy has it",
        ),
        Route(
            "GET",
            "/proxy/internal-backstage/prometheus",
            prometheus.scrape,
            None,
            "Prometheus metrics",
        ),
    ),
    for_sdks=False,
)
