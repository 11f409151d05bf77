"""The variables of Unleash Proxy, which came before Unleash Edge."""

from urllib.parse import urlencode

from edge.config.foreign.draft import Draft
from edge.config.foreign.table import (
    ALL_NETWORKS,
    ROUTES_THAT_SHOW_DISABLED_FLAGS,
    Tool,
    copy_to,
    different,
    missing,
    same,
)
from edge.config.foreign.values import parse_bool, parse_list, parse_log_level

# The names that TRUST_PROXY may list, besides addresses.
_NAMED_NETWORKS = {
    "loopback": ["127.0.0.0/8", "::1"],
    "linklocal": ["169.254.0.0/16", "fe80::/10"],
    "uniquelocal": ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
}
# The variables that filter the flags, each with its parameter in the upstream's query.
_FILTER_PARAMETERS = {
    "UNLEASH_PROJECT_NAME": "project",
    "UNLEASH_NAME_PREFIX": "namePrefix",
    "UNLEASH_TAGS": "tag",
}


def _milliseconds_to_seconds(text: str) -> float:
    if not text.isdecimal():
        raise ValueError("must be a number of milliseconds")
    return int(text) / 1000


def _parse_trusted_proxies(text: str) -> list[str]:
    if text == "true":
        return ALL_NETWORKS
    if text == "false":
        return []

    networks = []
    for entry in parse_list(text):
        if entry in _NAMED_NETWORKS:
            networks.extend(_NAMED_NETWORKS[entry])
        else:
            networks.append(entry)
    return networks


def _json_logger_to_log_format(text: str) -> str:
    if parse_bool(text):
        return "json"
    return "text"


OPTIONS = (
    same("UNLEASH_URL", copy_to("every_environment.url")),
    same("UNLEASH_API_TOKEN", copy_to("every_environment.token")),
    same(
        "UNLEASH_PROXY_SECRETS UNLEASH_PROXY_CLIENT_KEYS",
        copy_to("every_environment.frontend_keys", parse_list),
    ),
    same(
        "EXP_SERVER_SIDE_SDK_CONFIG_TOKENS", copy_to("every_environment.backend_keys", parse_list)
    ),
    same("PROXY_PORT PORT", copy_to("server.port")),
    same("PROXY_BASE_PATH", copy_to("server.base_path")),
    different(
        "UNLEASH_FETCH_INTERVAL",
        "Used only if the upstream cannot stream.",
        copy_to("every_environment.poll_interval", _milliseconds_to_seconds),
    ),
    same(
        "UNLEASH_METRICS_INTERVAL",
        copy_to("every_environment.usage_interval", _milliseconds_to_seconds),
    ),
    missing("UNLEASH_METRICS_JITTER", "Usage is sent on a steady beat."),
    same("UNLEASH_APP_NAME", copy_to("upstream.app_name")),
    same("UNLEASH_INSTANCE_ID", copy_to("upstream.instance_id")),
    same("UNLEASH_ENVIRONMENT UNLEASH_PROJECT_NAME UNLEASH_NAME_PREFIX UNLEASH_TAGS"),
    different(
        "ENABLE_ALL_ENDPOINT",
        "Without it, /proxy/all gives 404, not 501, and the other apis are off too.",
    ),
    different(
        "TRUST_PROXY",
        "A number of hops is refused; list the proxies.",
        copy_to("server.trusted_proxies", _parse_trusted_proxies),
    ),
    same("CLIENT_KEY_HEADER_NAME", copy_to("server.key_header")),
    same("HTTP_OPTIONS_REJECT_UNAUTHORIZED", copy_to("upstream.verify_tls", parse_bool)),
    same("NODE_EXTRA_CA_CERTS", copy_to("upstream.ca_file")),
    same("CORS_ORIGIN", copy_to("server.allowed_origins", parse_list)),
    missing("CORS_*", "An allowed origin gets what SDKs need, and no cookies."),
    same("LOG_LEVEL", copy_to("server.log_level", parse_log_level)),
    same("JSON_LOGGER", copy_to("server.log_format", _json_logger_to_log_format)),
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


def _add_the_one_environment(draft: Draft) -> None:
    draft.require("UNLEASH_URL")
    draft.require("UNLEASH_API_TOKEN")
    if "UNLEASH_PROXY_SECRETS" not in draft.variables:
        draft.require("UNLEASH_PROXY_CLIENT_KEYS")

    draft.every_environment["poll_interval"] = 5
    draft.every_environment["usage_interval"] = 30
    draft.section("upstream")["app_name"] = "unleash-proxy"
    draft.environments["default"] = {"vendor": "unleash", "validate_tokens": False}


def _finish(draft: Draft) -> None:
    _set_attributes(draft)
    _set_query(draft)
    if not draft.is_on("ENABLE_ALL_ENDPOINT"):
        draft.disable_routes(ROUTES_THAT_SHOW_DISABLED_FLAGS)


def _set_attributes(draft: Draft) -> None:
    """Fill in each context's `environment` and `appName`, as the Proxy does."""
    if "UNLEASH_ENVIRONMENT" in draft.variables:
        environment = {"value": draft.variables["UNLEASH_ENVIRONMENT"]}
    else:
        environment = {"default": "default"}

    app_name = {"default": draft.section("upstream")["app_name"]}
    draft.set("every_environment.attributes", {"environment": environment, "appName": app_name})


def _set_query(draft: Draft) -> None:
    filters = []
    for variable, parameter in _FILTER_PARAMETERS.items():
        for value in parse_list(draft.variables.get(variable, "")):
            filters.append((parameter, value))

    if filters:
        draft.set("every_environment.query", urlencode(filters))


PROXY = Tool(
    title="Unleash Proxy",
    mimic="unleash-proxy",
    default_port=3000,
    options=OPTIONS,
    find_environments=_add_the_one_environment,
    finish=_finish,
)
