"""Cross-origin headers. They go on refusals too, or a page could not read why it was refused."""

from aiohttp import web

_EXPOSED = "ETag, Retry-After, Date"
_MAX_AGE = "172800"


def allow(request: web.BaseRequest, response: web.StreamResponse, origins: tuple[str, ...]) -> None:
    origin = request.headers.get("Origin")
    if origin is None:
        return
    if not origins or "*" in origins:
        origin = "*"
    elif not any(origin.lower() == listed.rstrip("/").lower() for listed in origins):
        return
    headers = response.headers
    headers["Access-Control-Allow-Origin"] = origin
    if request.method != "OPTIONS":
        headers["Access-Control-Expose-Headers"] = _EXPOSED
        return
    headers["Access-Control-Allow-Methods"] = headers.get("Allow", "")
    headers["Access-Control-Max-Age"] = _MAX_AGE
    # Keys are not cookies, so there is nothing to gain by refusing a header.
    asked = request.headers.get("Access-Control-Request-Headers", "")
    if asked and asked.isascii() and asked.isprintable():
        headers["Access-Control-Allow-Headers"] = asked
