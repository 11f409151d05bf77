"""The old Unleash Proxy's variables."""

from urllib.parse import urlencode

from edge.config.foreign.table import (
    EVERYWHERE,
    ROUTES_THAT_SHOW_DISABLED_FLAGS,
    Draft,
    Tool,
    different,
    listed,
    log_level,
    missing,
    same,
    switch,
    to,
)

_NAMED_RANGES = {
    "loopback": ["127.0.0.0/8", "::1"],
    "linklocal": ["169.254.0.0/16", "fe80::/10"],
    "uniquelocal": ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
}
_FILTERS = {
    "UNLEASH_PROJECT_NAME": "project",
    "UNLEASH_NAME_PREFIX": "namePrefix",
    "UNLEASH_TAGS": "tag",
}


def _milliseconds(text: str) -> float:
    if not text.isdecimal():
        raise ValueError("must be a number of milliseconds")
    return int(text) / 1000


def _trusted(text: str) -> list[str]:
    if text in ("true", "false"):
        return EVERYWHERE if text == "true" else []
    return [network for entry in listed(text) for network in _NAMED_RANGES.get(entry, [entry])]


OPTIONS = (
    same("UNLEASH_URL", to("each.url")),
    same("UNLEASH_API_TOKEN", to("each.token")),
    same("UNLEASH_PROXY_SECRETS UNLEASH_PROXY_CLIENT_KEYS", to("each.frontend_keys", listed)),
    same("EXP_SERVER_SIDE_SDK_CONFIG_TOKENS", to("each.backend_keys", listed)),
    same("PROXY_PORT PORT", to("server.port")),
    same("PROXY_BASE_PATH", to("server.base_path")),
    different(
        "UNLEASH_FETCH_INTERVAL",
        "Used only if the upstream cannot stream.",
        to("each.poll_interval", _milliseconds),
    ),
    same("UNLEASH_METRICS_INTERVAL", to("each.usage_interval", _milliseconds)),
    missing("UNLEASH_METRICS_JITTER", "Usage is sent on a steady beat."),
    same("UNLEASH_APP_NAME", to("upstream.app_name")),
    same("UNLEASH_INSTANCE_ID", to("upstream.instance_id")),
    same("UNLEASH_ENVIRONMENT UNLEASH_PROJECT_NAME UNLEASH_NAME_PREFIX UNLEASH_TAGS"),
    different(
        "ENABLE_ALL_ENDPOINT",
        "Without it, /proxy/all gives 404, not 501, and the other apis are off too.",
    ),
    different(
        "TRUST_PROXY",
        "A number of hops is refused; list the proxies.",
        to("server.trusted_proxies", _trusted),
    ),
    same("CLIENT_KEY_HEADER_NAME", to("server.key_header")),
    same("HTTP_OPTIONS_REJECT_UNAUTHORIZED", to("upstream.verify_tls", switch)),
    same("NODE_EXTRA_CA_CERTS", to("upstream.ca_file")),
    same("CORS_ORIGIN", to("server.allowed_origins", listed)),
    missing("CORS_*", "An allowed origin gets what SDKs need, and no cookies."),
    same("LOG_LEVEL", to("server.log_level", log_level)),
    same("JSON_LOGGER", to("server.log_format", lambda text: "json" if switch(text) else "text")),
    missing("ENABLE_OAS", "The description is always at /openapi.json."),
    missing(
        "EXP_BOOTSTRAP_URL EXP_BOOTSTRAP_AUTHORIZATION",
        "Use a backup, in a config file.",
        stops=True,
    ),
    missing(
        "UNLEASH_CUSTOM_STRATEGIES_FILE EXP_CUSTOM_ENRICHERS_FILE",
        "Port it to Python, and name it in a config file.",
        stops=True,
    ),
)


def _one_environment(draft: Draft) -> None:
    draft.need("UNLEASH_URL")
    draft.need("UNLEASH_API_TOKEN")
    if "UNLEASH_PROXY_SECRETS" not in draft.given:
        draft.need("UNLEASH_PROXY_CLIENT_KEYS")
    draft.tables["each"] = {"poll_interval": 5, "usage_interval": 30}
    draft.tables["upstream"] = {"app_name": "unleash-proxy"}
    draft.environments["default"] = {"vendor": "unleash", "validate_tokens": False}


def _finish(draft: Draft) -> None:
    fixed = draft.given.get("UNLEASH_ENVIRONMENT")
    environment = {"value": fixed} if fixed else {"default": "default"}
    draft.set(
        "each.attributes",
        {"environment": environment, "appName": {"default": draft.tables["upstream"]["app_name"]}},
    )
    if filters := [
        (key, it) for name, key in _FILTERS.items() for it in listed(draft.given.get(name, ""))
    ]:
        draft.set("each.query", urlencode(filters))
    if not draft.is_on("ENABLE_ALL_ENDPOINT"):
        draft.disable(ROUTES_THAT_SHOW_DISABLED_FLAGS)


PROXY = Tool("Unleash Proxy", "unleash-proxy", 3000, OPTIONS, _one_environment, _finish)
