"""The console's static files. They hold no data."""

from pathlib import Path

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
from edge.server.routing import Handler

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


def static(name: str, content_type: str) -> Handler:
    content = Path(__file__).with_name(name).read_bytes()

    async def handle(exchange: Exchange) -> Reply:
        if exchange.state.config.server.admin_key is None:
            raise RefusalError(404, "the console is off; set server.admin_key")
        payload = Payload(content.replace(b"BASE_PATH", exchange.state.base_path.encode()))
        answer = reply(exchange, payload, f"{content_type}; charset=utf-8")
        answer.add_header("Content-Security-Policy", _POLICY)
        answer.add_header("X-Content-Type-Options", "nosniff")
        return answer

    return handle
