"""Routes for the people and tools that run Flag Edge."""

from edge.ops import probes, prometheus
from edge.server.routing import Api, Route

API = Api(
    "Operations",
    (
        Route("GET HEAD", "/health", probes.health, None, "200 while the process can serve"),
        Route("GET HEAD", "/ready", probes.ready, None, "200 once every environment has flags"),
        Route("GET", "/status", probes.status, None, "Each environment's source, freshness and last error"),
        Route("GET", "/metrics", prometheus.scrape, None, "Prometheus metrics"),
    ),
    cross_origin=False,
)
