"""The calls to an Unleash server."""

import socket
import uuid

from edge import __version__
from edge.config.model import Config, EnvironmentSettings
from edge.dialects.unleash import token_scope
from edge.vendors.base import Call, Stream, Upstream
from edge.vendors.unleash import document
from edge.vendors.unleash.tokens import Validation
from edge.vendors.unleash.usage_queue import UnleashUsageQueue

CLIENT_SPEC = "6.1.0"
# Unleash's streams send a heartbeat every 30 s.
IDLE_TIMEOUT = 75


def describe(config: Config, settings: EnvironmentSettings, token: str) -> Upstream:
    base = (settings.url or "").rstrip("/").removesuffix("/api")
    instance = config.upstream.instance_id or socket.gethostname()
    headers = {
        config.upstream.key_header: token,
        "Unleash-AppName": config.upstream.app_name,
        "Unleash-InstanceId": instance,
        "Unleash-Connection-Id": str(uuid.uuid4()),
        "Unleash-Sdk": f"flag-edge:{__version__}",
        "Unleash-Client-Spec": CLIENT_SPEC,
    }
    scope = token_scope(token)
    environment = scope.environment if scope else settings.name
    query = f"?{settings.query}" if settings.query else ""
    interval = round(settings.poll_interval * 1000)
    return Upstream(
        poll=Call(
            f"{base}/api/client/features{query}", headers | {"Unleash-Interval": str(interval)}
        ),
        # Unleash's stream takes no filter.
        stream=None
        if query
        else Stream(Call(f"{base}/api/client/streaming", headers), document.apply, IDLE_TIMEOUT),
        validation=Validation(base, environment, config.upstream.key_header),
        usage_queue=UnleashUsageQueue(
            Call(f"{base}/api/client/metrics/bulk", headers | {"Content-Type": "application/json"}),
            environment=environment,
            proxy={"appName": config.upstream.app_name, "instanceId": instance},
            max_bytes=config.limits.usage_queue_bytes,
        ),
        token_advice="it must be a backend (client) token, not a frontend or admin one",
    )
