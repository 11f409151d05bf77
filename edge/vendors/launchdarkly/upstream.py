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
    poll_url = _base_url(settings.url, default_host="sdk")
    stream_url = _base_url(settings.stream_url or settings.url, default_host="stream")
    events_url = _base_url(settings.events_url or settings.url, default_host="events")
    goals_url = _base_url(settings.goals_url or settings.url, default_host="clientsdk")

    headers = {
        config.upstream.key_header: token,
        "X-LaunchDarkly-Instance-Id": str(uuid.uuid4()),
    }
    stream_call = Call(f"{stream_url}/all", headers)

    def goals_call(client_side_id: str) -> Call:
        quoted_id = quote(client_side_id, safe="")
        return Call(f"{goals_url}/sdk/goals/{quoted_id}")

    return Upstream(
        poll=Call(f"{poll_url}/sdk/latest-all", headers),
        stream=Stream(stream_call, document.apply, IDLE_TIMEOUT),
        usage_queue=LaunchDarklyEventQueue(events_url, token, config),
        goals=goals_call,
        token_advice=(
            "it must be the environment's SDK key, not a mobile key, client-side ID or API token"
        ),
    )


def _base_url(configured_url: str | None, *, default_host: str) -> str:
    url = configured_url or f"https://{default_host}.launchdarkly.com"
    return url.rstrip("/")
