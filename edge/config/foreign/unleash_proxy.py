"""The variables of Unleash Proxy, which came before Unleash Edge."""

import re
from pathlib import Path
from urllib.parse import urlencode

from edge.config.foreign.draft import Draft
from edge.config.foreign.table import (
    ALL_NETWORKS,
    OWN_OPTIONS,
    Tool,
    copy_interval_to,
    copy_origins_to,
    copy_to,
    different,
    same,
    set_log_level,
    unsupported,
)
from edge.config.foreign.values import for_all_projects, is_off, parse_list
from edge.config.model import ROUTES_THAT_SHOW_OFF_FLAGS
from edge.dialects.unleash import is_gitlab

# The names that TRUST_PROXY may list, besides addresses.
_NAMED_NETWORKS = {
    "true": ALL_NETWORKS,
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
    """Like JavaScript's parseInt, it ignores what follows the digits."""
    digits = re.match(r"[0-9]{1,15}", text)
    if digits is None:
        raise ValueError("must be a number of milliseconds")
    return int(digits[0]) / 1000


def _set_usage_interval(draft: Draft, text: str) -> None:
    seconds = _milliseconds_to_seconds(text)
    if seconds == 0:
        draft.set("every_environment.forward_usage", value=False)
    else:
        draft.set("every_environment.usage_interval", seconds)


def _is_on(draft: Draft, variable: str) -> bool:
    """The Proxy takes any other word for false."""
    text = draft.variables.get(variable, "false")
    is_on = text in ("true", "1", "t")
    if not is_on and not is_off(text):
        draft.warn(variable, "counts as false, as in Unleash Proxy; write true if you mean that")
    return is_on


def _parse_keys(text: str) -> list[str | dict[str, object]]:
    """To the Proxy a key is only a password, even if it looks like a token for one project."""
    return [for_all_projects(key) for key in parse_list(text)]


def _set_trusted_proxies(draft: Draft, text: str) -> None:
    if text.lower() == "false":
        return
    if text.isdecimal():
        draft.warn("TRUST_PROXY", "has no effect, as it is a number; list the proxies' addresses")
        return

    networks = []
    for entry in parse_list(text.lower()):
        networks.extend(_NAMED_NETWORKS.get(entry, [entry]))
    draft.set("server.trusted_proxies", networks)


def _skip_tls_check_if_off(draft: Draft, text: str) -> None:
    if is_off(text):
        draft.set("upstream.verify_tls", value=False)


def _set_ca_file(draft: Draft, path: str) -> None:
    if Path(path).exists():
        draft.set("upstream.ca_file", path)
    else:
        draft.warn("NODE_EXTRA_CA_CERTS", "names no file, and has no effect")


def _set_port_unless_set(draft: Draft, text: str) -> None:
    if "PORT" not in draft.variables:
        draft.set("server.port", text)


def _allow_credentials(draft: Draft, _text: str) -> None:
    if not _is_on(draft, "CORS_CREDENTIALS"):
        return

    origins = draft.section("server").get("allowed_origins")
    if not origins or "*" in origins:
        draft.warn("CORS_CREDENTIALS", "has no effect unless CORS_ORIGIN lists the origins")
    else:
        draft.set("server.allow_credentials", value=True)


OPTIONS = (
    same("UNLEASH_URL", copy_to("every_environment.url")),
    same("UNLEASH_API_TOKEN", copy_to("every_environment.token")),
    same(
        "UNLEASH_PROXY_SECRETS UNLEASH_PROXY_CLIENT_KEYS",
        copy_to("every_environment.frontend_keys", _parse_keys),
    ),
    same(
        "EXP_SERVER_SIDE_SDK_CONFIG_TOKENS", copy_to("every_environment.backend_keys", _parse_keys)
    ),
    same("PORT", copy_to("server.port")),
    same("PROXY_PORT", _set_port_unless_set),
    same("PROXY_BASE_PATH", copy_to("server.base_path")),
    different(
        "UNLEASH_FETCH_INTERVAL",
        "Used only if the upstream cannot stream.",
        copy_interval_to("every_environment.poll_interval", _milliseconds_to_seconds),
    ),
    same("UNLEASH_METRICS_INTERVAL", _set_usage_interval),
    unsupported("UNLEASH_METRICS_JITTER", "Usage is sent on a steady beat."),
    same("UNLEASH_APP_NAME", copy_to("upstream.app_name")),
    same("UNLEASH_INSTANCE_ID", copy_to("upstream.instance_id")),
    same("UNLEASH_ENVIRONMENT UNLEASH_PROJECT_NAME UNLEASH_NAME_PREFIX UNLEASH_TAGS"),
    different(
        "ENABLE_ALL_ENDPOINT",
        "Without it, /proxy/all gives 404, not 501. Other vendors' routes are off too.",
    ),
    same("TRUST_PROXY", _set_trusted_proxies),
    same("CLIENT_KEY_HEADER_NAME", copy_to("server.key_header")),
    different(
        "HTTP_OPTIONS_REJECT_UNAUTHORIZED NODE_TLS_REJECT_UNAUTHORIZED",
        "Only a word such as false or 0 turns the check off.",
        _skip_tls_check_if_off,
    ),
    same("NODE_EXTRA_CA_CERTS", _set_ca_file),
    same("CORS_ORIGIN", copy_origins_to("server.allowed_origins")),
    different("CORS_CREDENTIALS", "It needs a list in CORS_ORIGIN.", _allow_credentials),
    unsupported("CORS_*", "An allowed origin gets what SDKs need."),
    same("LOG_LEVEL", set_log_level),
    same("JSON_LOGGER", copy_to("server.log_format", lambda _any_text: "json")),
    unsupported("ENABLE_OAS", "The description is always at /openapi.json."),
    unsupported("EXP_BOOTSTRAP_AUTHORIZATION", "It belongs to EXP_BOOTSTRAP_URL."),
    unsupported(
        "EXP_BOOTSTRAP_URL",
        "Use a backup, in a config file.",
        stops=True,
    ),
    unsupported(
        "UNLEASH_CUSTOM_STRATEGIES_FILE EXP_CUSTOM_ENRICHERS_FILE",
        "Port it to Python, and name it in a config file.",
        stops=True,
    ),
    *OWN_OPTIONS,
)


def _add_the_one_environment(draft: Draft) -> None:
    if not is_gitlab(draft.require("UNLEASH_URL")):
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
    if not _is_on(draft, "ENABLE_ALL_ENDPOINT"):
        draft.disable_routes(ROUTES_THAT_SHOW_OFF_FLAGS)

    # To GitLab, the instance id is the secret, and the token means nothing.
    if is_gitlab(draft.variables["UNLEASH_URL"]):
        draft.copy_required("UNLEASH_INSTANCE_ID", "every_environment.token")
        del draft.section("upstream")["instance_id"]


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
        text = draft.variables.get(variable, "")
        # A comma is part of the one prefix.
        values = [text] if text and parameter == "namePrefix" else parse_list(text)
        filters += [(parameter, value) for value in values]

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
