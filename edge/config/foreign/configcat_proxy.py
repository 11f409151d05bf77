"""The variables of ConfigCat's Proxy."""

from typing import Any

import orjson

from edge.config.foreign.table import (
    METRICS_ROUTES,
    Draft,
    Tool,
    check_tls_version,
    different,
    disabling,
    log_level,
    missing,
    same,
    switch,
    to,
)
from edge.errors import ConfigError

_ROUTES = {
    "CDN_PROXY": "/configuration-files/*",
    "API": "/api/*",
    "SSE": "/sse/*",
    "OFREP": "/ofrep/*",
    "WEBHOOK": "/hook/*",
}


def _json(text: str, kind: type) -> Any:
    try:
        value = orjson.loads(text)
    except orjson.JSONDecodeError:
        value = None
    if not isinstance(value, kind):
        raise ValueError(f"must be a JSON {'object' if kind is dict else 'list'}")
    return value


def _defaults(draft: Draft, text: str) -> None:
    for name in [draft.environment] if draft.environment else draft.environments:
        defaults = {attribute: {"default": value} for attribute, value in _json(text, dict).items()}
        draft.environments[name].setdefault("attributes", {}).update(defaults)


def _origins(draft: Draft, text: str) -> None:
    origins = _json(text, list)
    if draft.tables["server"].setdefault("allowed_origins", origins) != origins:
        raise ValueError("differs from another route's list; Flag Edge has one list for all")


def _must_stay_on(draft: Draft, text: str) -> None:
    if not switch(text):
        raise ValueError("cannot be switched off")


def _certificates(draft: Draft, text: str) -> None:
    if draft.is_on("CONFIGCAT_TLS_ENABLED"):
        match _json(text, list):
            case [{"cert": cert, "key": key}]:
                draft.set("server.tls_cert", cert)
                draft.set("server.tls_key", key)
            case _:
                raise ValueError("must list one {cert, key}")


OPTIONS = (
    same("CONFIGCAT_SDKS", note="Each id is a frontend key, and each SDK key a backend key."),
    same("CONFIGCAT_<name>_BASE_URL", to("own.url")),
    same("CONFIGCAT_<name>_DATA_GOVERNANCE", to("own.data_governance")),
    same("CONFIGCAT_<name>_POLL_INTERVAL", to("own.poll_interval")),
    same("CONFIGCAT_<name>_WEBHOOK_SIGNING_KEY", to("own.webhook_secret")),
    same("CONFIGCAT_<name>_WEBHOOK_SIGNATURE_VALID_FOR", to("own.webhook_max_age")),
    same("CONFIGCAT_DEFAULT_USER_ATTRIBUTES CONFIGCAT_<name>_DEFAULT_USER_ATTRIBUTES", _defaults),
    same("CONFIGCAT_<name>_OFFLINE_ENABLED CONFIGCAT_<name>_OFFLINE_LOCAL_FILE_PATH"),
    different(
        "CONFIGCAT_<name>_OFFLINE_LOCAL_POLL*", "The file is always reloaded when it changes."
    ),
    same("CONFIGCAT_HTTP_PORT", to("server.port")),
    different(
        "CONFIGCAT_DIAG_PORT",
        "The metrics have Flag Edge's names. /health and /ready are there too.",
        to("server.ops_port"),
    ),
    same("CONFIGCAT_DIAG_ENABLED", disabling("/status", *METRICS_ROUTES, when=False)),
    same("CONFIGCAT_DIAG_STATUS_ENABLED", disabling("/status", when=False)),
    same(
        "CONFIGCAT_DIAG_METRICS_ENABLED CONFIGCAT_DIAG_METRICS_PROMETHEUS_ENABLED",
        disabling(*METRICS_ROUTES, when=False),
    ),
    same("CONFIGCAT_HTTP_STATUS_ENABLED", to("server.public_status", switch)),
    *(
        same(f"CONFIGCAT_HTTP_{name}_ENABLED", disabling(routes, when=False))
        for name, routes in _ROUTES.items()
    ),
    different("CONFIGCAT_HTTP_*_CORS_ALLOWED_ORIGINS", "One list serves all routes.", _origins),
    different(
        "CONFIGCAT_HTTP_ENABLED CONFIGCAT_HTTP_*_CORS_ENABLED",
        "False stops the start.",
        _must_stay_on,
    ),
    missing("CONFIGCAT_HTTP_*_ORIGINS_REGEX_*", "List the origins.", stops=True),
    missing(
        "CONFIGCAT_HTTP_*_AUTH_*",
        "In a config file, give each environment keys that cannot be guessed.",
        stops=True,
    ),
    missing("CONFIGCAT_HTTP_*_HEADERS", "Add reply headers at your ingress."),
    same("CONFIGCAT_HTTP_SSE_HEARTBEAT_INTERVAL", to("server.heartbeat_interval")),
    same("CONFIGCAT_HTTP_PROXY_URL", to("upstream.proxy")),
    same("CONFIGCAT_LOG_LEVEL", to("server.log_level", log_level)),
    different(
        "CONFIGCAT_TLS_ENABLED CONFIGCAT_TLS_CERTIFICATES", "One certificate only.", _certificates
    ),
    different(
        "CONFIGCAT_TLS_MIN_VERSION",
        "It is always 1.2; asking for 1.3 stops the start.",
        check_tls_version,
    ),
    missing("CONFIGCAT_CACHE_*_ENABLED", "Use a backup, in a config file.", stops=True),
    missing(
        "CONFIGCAT_OFFLINE_ENABLED CONFIGCAT_<name>_OFFLINE_USE_CACHE",
        "Each instance syncs for itself, or reads a file.",
        stops=True,
    ),
    missing(
        "CONFIGCAT_PROFILE_KEY CONFIGCAT_PROFILE_SECRET",
        "List the SDK keys in CONFIGCAT_SDKS.",
        stops=True,
    ),
    missing("CONFIGCAT_GRPC_*", "There is no gRPC."),
    missing("CONFIGCAT_*", "Flag Edge has nothing like it."),
)


def _spell(name: str) -> str:
    return name.upper().replace("-", "_")


def _listed_sdks(draft: Draft) -> None:
    try:
        sdks = _json(draft.given.get("CONFIGCAT_SDKS", "{}"), dict)
    except ValueError as error:
        raise ConfigError(f"CONFIGCAT_SDKS {error}") from None
    draft.tables["server"]["ops_port"] = 8051
    for name, key in sdks.items():
        environment = {
            "vendor": "configcat",
            "poll_interval": 60,
            "frontend_keys": [name],
            "public_rules": True,
        }
        # Two ids may share an SDK key, which can select only one of them.
        is_first = name == next(other for other in sdks if sdks[other] == key)
        draft.environments[name] = environment | {
            "token": key,
            "backend_keys": [key] if key and is_first else [],
        }


def _finish(draft: Draft) -> None:
    if draft.is_on("CONFIGCAT_TLS_ENABLED"):
        draft.need("CONFIGCAT_TLS_CERTIFICATES")
    for name, environment in draft.environments.items():
        if draft.is_on(f"CONFIGCAT_{_spell(name)}_OFFLINE_ENABLED"):
            environment |= {
                "file": draft.need(f"CONFIGCAT_{_spell(name)}_OFFLINE_LOCAL_FILE_PATH"),
                "token": None,
                "url": None,
            }


CONFIGCAT_PROXY = Tool(
    "ConfigCat's Proxy", "configcat-proxy", 8050, OPTIONS, _listed_sdks, _finish, _spell
)
