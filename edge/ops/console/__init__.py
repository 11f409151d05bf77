"""The console's static files. They hold no data, so they need no key."""

from pathlib import Path

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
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
    """A handler that serves one file of this folder, with `BASE_PATH` in it filled in."""
    template = Path(__file__).with_name(name).read_bytes()

    async def handle(exchange: Exchange) -> Reply:
        if exchange.state.config.server.admin_key is None:
            raise RefusalError(404, "the console is off; set server.admin_key")

        content = template.replace(b"BASE_PATH", exchange.state.base_path.encode())
        response = reply(exchange, Payload(content), f"{content_type}; charset=utf-8")
        response.add_header("Content-Security-Policy", _CONTENT_SECURITY_POLICY)
        response.add_header("X-Content-Type-Options", "nosniff")
        return response

    return handle
