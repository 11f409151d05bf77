"""Routes that make Flag Edge download the config now.

However often they are called, `edge.sync` leaves a pause between downloads.
"""

import hmac
import time
from base64 import b64encode

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply

_FAILED = "the flags could not be brought up to date; /status says why"


async def on_request(exchange: Exchange) -> Reply:
    if exchange.access.is_hardened:
        raise RefusalError(403, "the environment is hardened, so this needs a backend key")
    succeeded = await exchange.state.services.upstreams.refresh(exchange.access.environment.name)
    if not succeeded:
        raise RefusalError(500, _FAILED)
    return Reply(200)


async def on_webhook(exchange: Exchange) -> Reply:
    environment = exchange.access.environment

    secret = environment.settings.webhook_secret
    if secret:
        body = await exchange.body("context_bytes")
        _check_signature(exchange, body, secret)
        _check_age(exchange, environment.settings.webhook_max_age)
    elif exchange.access.is_hardened:
        message = "the environment is hardened, so this needs webhook_secret, or a backend key"
        raise RefusalError(403, message)

    succeeded = await exchange.state.services.upstreams.refresh(environment.name)
    if not succeeded and not exchange.state.quirks.webhook_hides_failure:
        raise RefusalError(500, _FAILED)
    return Reply(200)


def _check_signature(exchange: Exchange, body: bytes, secret: str) -> None:
    event_id = _header_bytes(exchange, "X-ConfigCat-Webhook-ID")
    timestamp = _header_bytes(exchange, "X-ConfigCat-Webhook-Timestamp")
    signatures = _header_bytes(exchange, "X-ConfigCat-Webhook-Signature-V1").split(b",")

    digest = hmac.digest(secret.encode(), event_id + timestamp + body, "sha256")
    expected = b64encode(digest)

    is_signed = any(hmac.compare_digest(expected, signature.strip()) for signature in signatures)
    if not event_id or not is_signed:
        raise RefusalError(
            400,
            "the signature is missing or wrong; webhook_secret must be the webhook's signing key",
        )


def _check_age(exchange: Exchange, max_age: float) -> None:
    timestamp = _header_bytes(exchange, "X-ConfigCat-Webhook-Timestamp")
    if not timestamp.isdigit() or time.time() - float(timestamp) > max_age:
        raise RefusalError(400, "the webhook is older than webhook_max_age")


def _header_bytes(exchange: Exchange, name: str) -> bytes:
    return exchange.request.headers.get(name, "").encode(errors="replace")
