"""What is noted of requests: refused keys always, and each request if `access_log` is on.

A line has the route's pattern and the key's fingerprint, and never a URL, a key or a context.
"""

import logging
import time

from edge.logs import ACCESS_LOGGER
from edge.metrics import REFUSED_KEYS, Metrics
from edge.refused_keys import Cause, KeyRefusalError, RefusedKey, fingerprint
from edge.server.exchange import Exchange

log = logging.getLogger(__name__)
access_log = logging.getLogger(ACCESS_LOGGER)

# Anyone can make keys up, and must not be able to fill the log with them.
WARNINGS_PER_MINUTE = 10


class RefusalLog:
    """Counts refused keys, and warns of each when it is first refused."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._minute = 0
        self._warnings = 0

    def add(self, refusal: KeyRefusalError, route: str) -> None:
        self._metrics.add(REFUSED_KEYS, refusal.cause)
        refused = RefusedKey(
            fingerprint=refusal.fingerprint,
            cause=refusal.cause,
            environment=refusal.environment,
            route=route,
            count=1,
            last_at=time.time(),
        )
        is_new = self._metrics.refused_keys.add(refused)
        if not is_new or refusal.cause is Cause.MISSING:
            return

        # No one can make up a revoked token.
        if refusal.cause is Cause.REVOKED or self._may_warn():
            where = f"{refusal.environment}: " if refusal.environment else ""
            log.warning("%skey %s is refused on %s: %s", where, refusal.fingerprint, route, refusal)

    def _may_warn(self) -> bool:
        minute = int(time.monotonic() // 60)
        if minute != self._minute:
            self._minute = minute
            self._warnings = 0
        self._warnings += 1
        return self._warnings <= WARNINGS_PER_MINUTE


def log_request(
    exchange: Exchange, *, route: str, status: int, seconds: float, refusal: KeyRefusalError | None
) -> None:
    fields: dict[str, str | float] = {
        "method": exchange.request.method,
        "route": route,
        "status": status,
        "ms": round(seconds * 1000, 2),
        "environment": "",
        "key": "",
    }
    if refusal is not None:
        fields.update(environment=refusal.environment, key=refusal.fingerprint)
        fields["refused"] = refusal.cause
    elif exchange.has_known_key:
        fields.update(environment=exchange.access.environment.name, key=fingerprint(exchange.key))

    text = " ".join(f"{name}={value}" for name, value in fields.items() if value != "")
    access_log.info("request %s", text, extra={"fields": fields})
