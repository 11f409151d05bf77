"""Routes for the people and tools that run Flag Edge."""

from edge.config.quirks import Quirks
from edge.ops import admin, console, probes, prometheus
from edge.ops.replaced_tools import configcat_proxy, ld_relay, unleash_edge, unleash_proxy
from edge.server.routing import ADMIN, Api, Route

_STATUS_HANDLERS = {
    "own": probes.status,
    "ld-relay": ld_relay.status,
    "configcat-proxy": configcat_proxy.status,
}


def status_api(quirks: Quirks) -> Api:
    """The `/status` route, in Flag Edge's own format or in that of a replaced tool.

    It is apart from `API` because `server.public_status` can put it on the SDKs' port as well.
    """
    route = Route(
        "GET",
        "/status",
        _STATUS_HANDLERS[quirks.status_format],
        guard=None,
        summary="Each environment's source, freshness and last error",
    )
    return Api("Operations", (route,), for_sdks=False)


API = Api(
    "Operations",
    (
        # Probes and metrics.
        Route(
            "GET HEAD",
            "/health",
            probes.health,
            guard=None,
            summary="200 while the process can serve",
        ),
        Route(
            "GET HEAD",
            "/ready",
            probes.ready,
            guard=None,
            summary="200 once every environment has flags",
        ),
        Route("GET", "/metrics", prometheus.scrape, guard=None, summary="Prometheus metrics"),
        # What the admin key opens.
        Route(
            "POST",
            "/admin/explain",
            admin.explain,
            guard=ADMIN,
            summary="The decisions for an SDK's request or a context, and why",
        ),
        Route(
            "GET",
            "/admin/overview",
            admin.overview,
            guard=ADMIN,
            summary="For the console: each environment's status",
        ),
        Route(
            "GET",
            "/admin/flags",
            admin.flags,
            guard=ADMIN,
            summary="For the console: each flag's rules in words",
        ),
        Route(
            "GET",
            "/admin/usage",
            admin.usage,
            guard=ADMIN,
            summary="For the console: each flag's reported usage",
        ),
        Route(
            "GET",
            "/admin/timeline",
            admin.timeline,
            guard=ADMIN,
            summary="For the console: the latest changes in words",
        ),
        Route(
            "POST",
            "/admin/history",
            admin.history,
            guard=ADMIN,
            summary="For the console: when a user's results changed",
        ),
        Route(
            "GET",
            "/admin/traffic",
            admin.traffic,
            guard=ADMIN,
            summary="For the console: the last minutes, and refused keys",
        ),
        Route(
            "GET",
            "/admin/comparison",
            admin.comparison,
            guard=ADMIN,
            summary="For the console: the flags that differ in another environment",
        ),
        # The console's files.
        Route(
            "GET",
            "/console",
            console.file_handler("index.html", "text/html"),
            guard=None,
            summary="The console",
        ),
        Route(
            "GET",
            "/console/console.js",
            console.file_handler("console.js", "text/javascript"),
            guard=None,
            summary="Its script",
        ),
        Route(
            "GET",
            "/console/console.css",
            console.file_handler("console.css", "text/css"),
            guard=None,
            summary="Its styles",
        ),
        Route(
            "GET",
            "/console/modules/{name}",
            console.module,
            guard=None,
            summary="The parts of its script",
        ),
        # Unleash Edge's routes.
        Route(
            "GET HEAD",
            "/internal-backstage/health",
            unleash_edge.health,
            guard=None,
            summary="/health, as Unleash Edge has it",
        ),
        Route(
            "GET HEAD",
            "/internal-backstage/ready",
            unleash_edge.ready,
            guard=None,
            summary="/ready, as Unleash Edge has it",
        ),
        Route(
            "GET",
            "/internal-backstage/metrics",
            prometheus.scrape,
            guard=None,
            summary="Prometheus metrics",
        ),
        Route(
            "GET",
            "/internal-backstage/features",
            unleash_edge.features,
            guard=ADMIN,
            summary="Each Unleash environment's rules",
        ),
        Route(
            "GET",
            "/internal-backstage/tokens",
            unleash_edge.tokens,
            guard=ADMIN,
            summary="The keys in use, masked",
        ),
        # The old Unleash Proxy's routes.
        Route(
            "GET HEAD",
            "/proxy/health",
            unleash_proxy.health,
            guard=None,
            summary="/ready, as Unleash Proxy has it",
        ),
        Route(
            "GET",
            "/proxy/internal-backstage/prometheus",
            prometheus.scrape,
            guard=None,
            summary="Prometheus metrics",
        ),
    ),
    for_sdks=False,
)
