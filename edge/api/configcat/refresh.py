"""Downloads on demand. However often they are asked for, `sync` spaces them out."""

import hmac
import time
from base64 import b64encode

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.reply import Reply


async def on_request(exchange: Exchange) -> Reply:
    if not await exchange.state.sync.refresh(exchange.access.environment.name):
        raise RefusalError(500, "the download failed; /status says why")
    return Reply(200)


async def on_webhook(exchange: Exchange) -> Reply:
    environment = exchange.access.environment
    if secret := environment.settings.webhook_secret:
        _check_signature(
            exchange,
            await exchange.body("context_bytes"),
            secret,
            environment.settings.webhook_max_age,
        )
    await exchange.state.sync.refresh(environment.name)
    return Reply(200)


def _check_signature(exchange: Exchange, body: bytes, secret: str, max_age: float) -> None:
    event_id, timestamp, signatures = (
        exchange.request.headers.get(f"X-ConfigCat-Webhook-{name}", "").encode(errors="replace")
        for name in ("ID", "Timestamp", "Signature-V1")
    )
    expected = b64encode(hmac.digest(secret.encode(), event_id + timestamp + body, "sha256"))
    if not event_id or not any(
        hmac.compare_digest(expected, it.strip()) for it in signatures.split(b",")
    ):
        raise RefusalError(
            400,
            "the signature is missing or wrong; webhook_secret must be the webhook's signing key",
        )
    if not timestamp.isdigit() or time.time() - float(timestamp) > max_age:
        raise RefusalError(400, "the webhook is older than webhook_max_age")
