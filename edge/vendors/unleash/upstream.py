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
    base_url = (settings.url or "").rstrip("/").removesuffix("/api")
    instance_id = config.upstream.instance_id or socket.gethostname()
    headers = {
        config.upstream.key_header: token,
        "Unleash-AppName": config.upstream.app_name,
        "Unleash-InstanceId": instance_id,
        "Unleash-Connection-Id": str(uuid.uuid4()),
        "Unleash-Sdk": f"flag-edge:{__version__}",
        "Unleash-Client-Spec": CLIENT_SPEC,
    }

    environment = settings.name
    stated_scope = token_scope(token)
    if stated_scope:
        environment = stated_scope.environment

    poll_url = f"{base_url}/api/client/features"
    if settings.query:
        poll_url += f"?{settings.query}"
        # Unleash's stream takes no filter.
        stream = None
    else:
        stream_call = Call(f"{base_url}/api/client/streaming", headers)
        stream = Stream(stream_call, document.apply, IDLE_TIMEOUT)

    interval_ms = round(settings.poll_interval * 1000)
    poll_headers = headers | {"Unleash-Interval": str(interval_ms)}

    usage_headers = headers | {"Content-Type": "application/json"}
    usage_queue = UnleashUsageQueue(
        base_url=base_url,
        headers=usage_headers,
        environment=environment,
        proxy={"appName": config.upstream.app_name, "instanceId": instance_id},
        max_bytes=config.limits.usage_queue_bytes,
    )

    return Upstream(
        poll=Call(poll_url, poll_headers),
        stream=stream,
        validation=Validation(base_url, environment, config.upstream.key_header),
        usage_queue=usage_queue,
        token_advice="it must be a backend (client) token, not a frontend or admin one",
    )
