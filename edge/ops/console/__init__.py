"""The console's static files. They hold no data, so they need no key."""

from functools import cache
from pathlib import Path

from edge.errors import RefusalError
from edge.server.access.admission import HOW_TO_SET_ADMIN_KEY
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply
from edge.server.routing import Handler

_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; "
    "script-src 'self'; "
    "style-src 'self'; "
    "connect-src 'self'; "
    "img-src data:; "
    "base-uri 'none'; "
    "form-action 'none'; "
    "frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


def file_handler(name: str, content_type: str) -> Handler:
    """A handler that serves a file of this folder. Its name may have the path's parameters."""

    async def handle(exchange: Exchange) -> Reply:
        return _file_reply(exchange, name.format_map(exchange.params), content_type)

    return handle


@cache
def _files() -> dict[str, bytes]:
    folder = Path(__file__).parent
    paths = [*folder.glob("*.html"), *folder.glob("*.css"), *folder.rglob("*.js")]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _file_reply(exchange: Exchange, name: str, content_type: str) -> Reply:
    """The file, with `BASE_PATH` in it filled in."""
    if exchange.state.config.server.admin_key is None:
        raise RefusalError(404, f"the console is off; {HOW_TO_SET_ADMIN_KEY}")
    if name not in _files():
        raise RefusalError(404, "the console has no such file")

    content = _files()[name].replace(b"BASE_PATH", exchange.state.base_path.encode())
    response = reply(exchange, Payload(content), f"{content_type}; charset=utf-8")
    response.add_header("Content-Security-Policy", _CONTENT_SECURITY_POLICY)
    response.add_header("X-Content-Type-Options", "nosniff")
    return response
