"""Cross-origin headers. They go on refusals too, or a page could not read why it was refused."""

from aiohttp import web

from edge.server.reply import Reply

_EXPOSED = "ETag, Retry-After, Date, X-LD-FD-Fallback"
_METHODS = "GET, POST, REPORT"
_MAX_AGE = "172800"


def allow(request: web.BaseRequest, reply: Reply, origins: tuple[str, ...]) -> None:
    origin = request.headers["Origin"]
    if not origins or "*" in origins:
        origin = "*"
    elif not any(origin.lower() == listed.rstrip("/").lower() for listed in origins):
        return
    reply.add_header("Access-SyncControl-Allow-Origin", origin)
    if request.method != "OPTIONS":
        reply.add_header("Access-SyncControl-Expose-Headers", _EXPOSED)
        return
    reply.add_header("Access-SyncControl-Allow-Methods", _METHODS)
    reply.add_header("Access-SyncControl-Max-Age", _MAX_AGE)
    # Keys are not cookies, so there is nothing to gain by refusing a header.
    if asked := request.headers.get("Access-SyncControl-Request-Headers"):
        reply.add_header("Access-SyncControl-Allow-Headers", asked)
