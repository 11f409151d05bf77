"""The variables of LaunchDarkly's Relay Proxy."""

import re
from urllib.parse import quote

from edge.config.foreign.table import (
    METRICS_ROUTES,
    Draft,
    Tool,
    check_tls_version,
    different,
    listed,
    log_level,
    missing,
    redis_url,
    same,
    switch,
    to,
)
from edge.errors import ConfigError

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_PART = re.compile(r"([0-9]+(?:\.[0-9]+)?)(ms|s|m|h)")


def _duration(text: str) -> float:
    if _PART.sub("", text):
        raise ValueError("must be a duration with a unit, such as 500ms or 1m30s")
    return sum(float(amount) * _UNITS[unit] for amount, unit in _PART.findall(text))


OPTIONS = (
    same("LD_ENV_<name>"),
    same("LD_MOBILE_KEY_<name>", to("own.mobile_keys", listed)),
    same("LD_CLIENT_SIDE_ID_<name>", to("own.frontend_keys", listed)),
    same("LD_SECURE_MODE_<name>", to("own.secure_mode", switch)),
    different(
        "LD_ALLOWED_ORIGIN_<name>",
        "Another origin gets no CORS header.",
        to("own.allowed_origins", listed),
    ),
    different("LD_ALLOWED_HEADER_<name>", "Every header is allowed."),
    missing("LD_TTL_<name>", "Replies carry an ETag, and must be revalidated."),
    missing("LD_LOG_LEVEL_<name>", "Use LOG_LEVEL."),
    missing("LD_PROJ_KEY_<name> LD_FILTER_KEYS_*", "There are no payload filters.", stops=True),
    same("PORT", to("server.port")),
    same("LOG_LEVEL", to("server.log_level", log_level)),
    same("TLS_ENABLED TLS_CERT TLS_KEY"),
    different(
        "TLS_MIN_VERSION", "It is always 1.2; asking for 1.3 stops the start.", check_tls_version
    ),
    same("STREAM_URI", to("each.stream_url")),
    same("BASE_URI", to("each.url")),
    same("CLIENT_SIDE_BASE_URI", to("each.goals_url")),
    same("EVENTS_HOST", to("each.events_url")),
    different("USE_EVENTS", "When it is off, events get 202 and are discarded, not 503."),
    same("EVENTS_FLUSH_INTERVAL", to("each.usage_interval", _duration)),
    missing(
        "EVENTS_CAPACITY EVENTS_MAX_INBOUND_PAYLOAD_SIZE EVENTS_INLINE_USERS",
        "A body may be 16 MiB, and the queue 32 MiB.",
    ),
    different(
        "HEARTBEAT_INTERVAL", "The default is 20s.", to("server.heartbeat_interval", _duration)
    ),
    missing("MAX_CLIENT_CONNECTION_TIME", "Streams stay open."),
    missing(
        "INIT_TIMEOUT IGNORE_CONNECTION_ERRORS EXIT_ON_ERROR EXIT_ALWAYS",
        "Flag Edge keeps trying, and /ready says when it has flags.",
    ),
    missing("DISCONNECTED_STATUS_TIME", "It is always 1m."),
    different(
        "USE_PROMETHEUS PROMETHEUS_PORT",
        "The metrics have Flag Edge's names. /health and /ready move to that port too.",
    ),
    missing(
        "PROMETHEUS_PREFIX USE_DATADOG DATADOG_* USE_STACKDRIVER STACKDRIVER_*",
        "There are Prometheus metrics, named edge_*.",
    ),
    same("PROXY_URL PROXY_AUTH_USER PROXY_AUTH_PASSWORD"),
    different("PROXY_CA_CERTS", "One file only.", to("upstream.ca_file")),
    missing(
        "PROXY_AUTH_NTLM PROXY_AUTH_DOMAIN",
        "A forward proxy can have Basic authentication only.",
        stops=True,
    ),
    different(
        "USE_REDIS REDIS_URL REDIS_HOST REDIS_PORT REDIS_TLS",
        "It holds a backup, which SDKs cannot read.",
    ),
    same("REDIS_USERNAME", to("backup.redis_username")),
    same("REDIS_PASSWORD", to("backup.redis_password")),
    different("LD_PREFIX_<name>", "Each environment has a key of its own anyway."),
    missing("CACHE_TTL", "Flags are always served from memory."),
    missing("USE_DYNAMODB CONSUL_HOST", "Use Redis.", stops=True),
    missing("DYNAMODB_* CONSUL_TOKEN* LD_TABLE_NAME_<name>", "Use Redis."),
    missing("BIG_SEGMENTS_*", "Big segments have no store."),
    missing(
        "AUTO_CONFIG_KEY FILE_DATA_SOURCE",
        "List each environment, with a flag file if it is offline.",
        stops=True,
    ),
    missing(
        "ENV_DATASTORE_* ENV_ALLOWED_* FILE_DATA_SOURCE_* EXPIRED_CREDENTIAL_*",
        "It belongs to automatic configuration.",
    ),
)


def _declared_environments(draft: Draft) -> None:
    for name, key in draft.given.items():
        if name.startswith("LD_ENV_"):
            draft.environments[name.removeprefix("LD_ENV_")] = {
                "vendor": "launchdarkly",
                "token": key,
                "backend_keys": [key],
            }
    for name in draft.given:
        found = re.fullmatch(
            r"LD_(?:MOBILE_KEY|CLIENT_SIDE_ID|SECURE_MODE|ALLOWED_ORIGIN)_(.+)", name
        )
        if found and found[1] not in draft.environments:
            raise ConfigError(f"{name} is set, but LD_ENV_{found[1]} is not")


def _finish(draft: Draft) -> None:
    given, each = draft.given, draft.tables.setdefault("each", {})
    each["forward_usage"] = draft.is_on("USE_EVENTS")
    if "url" in each:
        # In Relay, BASE_URI does not move these.
        each.setdefault("stream_url", "https://stream.launchdarkly.com")
        each.setdefault("events_url", "https://events.launchdarkly.com")
    if draft.is_on("TLS_ENABLED"):
        draft.set("server.tls_cert", draft.need("TLS_CERT"))
        draft.set("server.tls_key", draft.need("TLS_KEY"))
    if draft.is_on("USE_PROMETHEUS"):
        draft.set("server.ops_port", given.get("PROMETHEUS_PORT", 8031))
        draft.set("server.public_status", True)
    else:
        draft.disable(METRICS_ROUTES)
    if draft.is_on("USE_REDIS") or "REDIS_URL" in given or "REDIS_HOST" in given:
        address = given.get("REDIS_URL") or given.get("REDIS_HOST", "localhost")
        draft.set(
            "backup.redis_url",
            redis_url(address, given.get("REDIS_PORT"), secure=draft.is_on("REDIS_TLS")),
        )
    if proxy := given.get("PROXY_URL"):
        user, password = (
            quote(given.get(f"PROXY_AUTH_{it}", ""), safe="") for it in ("USER", "PASSWORD")
        )
        draft.set(
            "upstream.proxy", proxy.replace("://", f"://{user}:{password}@", 1) if user else proxy
        )


RELAY = Tool("LaunchDarkly's Relay", "ld-relay", 8030, OPTIONS, _declared_environments, _finish)
