"""The calls to LaunchDarkly's hosts."""

import uuid
from urllib.parse import quote

from edge.config.model import Config, EnvironmentSettings
from edge.vendors.base import Call, Stream, Upstream
from edge.vendors.launchdarkly import document
from edge.vendors.launchdarkly.event_queue import LaunchDarklyEventQueue

# Heartbeats come every three minutes.
IDLE_TIMEOUT = 300


def describe(config: Config, settings: EnvironmentSettings, token: str) -> Upstream:
    def host(name: str, own_setting: str | None = None) -> str:
        return (own_setting or settings.url or f"https://{name}.launchdarkly.com").rstrip("/")

    headers = {config.upstream.key_header: token, "X-LaunchDarkly-Instance-Id": str(uuid.uuid4())}
    return Upstream(
        poll=Call(f"{host('sdk')}/sdk/latest-all", headers),
        stream=Stream(
            Call(f"{host('stream', settings.stream_url)}/all", headers),
            document.apply,
            IDLE_TIMEOUT,
        ),
        usage_queue=LaunchDarklyEventQueue(host("events", settings.events_url), token, config),
        goals=lambda key: Call(
            f"{host('clientsdk', settings.goals_url)}/sdk/goals/{quote(key, safe='')}"
        ),
        token_advice="it must be the environment's SDK key, not a mobile key, client-side ID or API token",
    )
