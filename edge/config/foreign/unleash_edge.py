"""Unleash Edge's settings, for its two modes: `edge` and `offline`.

Each variable is also a command-line flag: UPSTREAM_URL is --upstream-url. Which flags take no
value, and which have a short form, is in edge/cli/unleash_edge_modes.py.
"""

from edge.config.foreign.draft import Draft
from edge.config.foreign.table import (
    ALL_NETWORKS,
    METRICS_ROUTES,
    ROUTES_THAT_SHOW_DISABLED_FLAGS,
    Tool,
    copy_to,
    different,
    disable_routes,
    missing,
    same,
)
from edge.config.foreign.values import build_redis_url, parse_bool, parse_list
from edge.dialects.unleash import token_scope
from edge.errors import ConfigError

_DEFAULT_PORT = 3063
_DEFAULT_TLS_PORT = 3043
_DEFAULT_TOKEN_RECHECK_SECONDS = 3600


def _parse_interface(text: str) -> str | None:
    # Edge's way to say "every interface", which here is to name no host.
    if text in ("::", "[::]"):
        return None
    return text


def _parse_log_format(text: str) -> str:
    if text == "json":
        return "json"
    return "text"


def _parse_negated_bool(text: str) -> bool:
    return not parse_bool(text)


def _parse_headers(text: str) -> dict[str, str]:
    headers = {}
    for entry in parse_list(text):
        name, colon, value = entry.partition(":")
        if not colon:
            raise ValueError('must be a list of "Name: value"')
        headers[name.strip()] = value.strip()
    return headers


def _set_both_key_headers(draft: Draft, header_name: str) -> None:
    draft.set("server.key_header", header_name)
    draft.set("upstream.key_header", header_name)


def _check_redis_mode(draft: Draft, text: str) -> None:
    if text.lower() != "single":
        raise ValueError("must be single; Redis Cluster is not supported")


def _add_pretrusted_tokens(draft: Draft, text: str) -> None:
    for entry in parse_list(text):
        scope = token_scope(entry)
        if scope:
            key = entry
            environment = scope.environment
        else:
            key, _, environment = entry.rpartition("@")

        if not key or environment not in draft.environments:
            raise ValueError(
                "must each be a token, or <key>@<environment>, of an environment that TOKENS covers"
            )

        frontend_keys = draft.environments[environment].setdefault("frontend_keys", [])
        frontend_keys.append(key)


COMMON = (
    same("PORT", copy_to("server.port")),
    same("INTERFACE", copy_to("server.host", _parse_interface)),
    same("BASE_PATH", copy_to("server.base_path")),
    same(
        "ALLOW_LIST",
        copy_to("server.allow_list", parse_list),
        note="Probes are let in from anywhere.",
    ),
    same("DENY_LIST", copy_to("server.deny_list", parse_list)),
    same("TLS_ENABLE TLS_SERVER_KEY TLS_SERVER_CERT TLS_SERVER_PORT"),
    missing(
        "REDIRECT_HTTP_TO_HTTPS",
        "In a config file, leave out tls_port to serve TLS alone.",
        stops=True,
    ),
    same("CORS_ORIGIN", copy_to("server.allowed_origins", parse_list)),
    missing(
        "CORS_ALLOWED_HEADERS CORS_EXPOSED_HEADERS CORS_METHODS CORS_MAX_AGE",
        "An allowed origin gets what SDKs need.",
    ),
    same("APP_NAME", copy_to("upstream.app_name")),
    same("INSTANCE_ID", copy_to("upstream.instance_id")),
    different(
        "LOG_FORMAT",
        "pretty is the same as plain.",
        copy_to("server.log_format", _parse_log_format),
    ),
    missing("RUST_LOG", "The level is info; a config file can change it."),
    different("TRUST_PROXY PROXY_TRUSTED_SERVERS", "X-Forwarded-For is read before Forwarded."),
    same("TOKEN_HEADER", _set_both_key_headers),
    same("EDGE_AUTH_HEADER", copy_to("server.key_header")),
    same("UPSTREAM_AUTH_HEADER", copy_to("upstream.key_header")),
    same(
        "DISABLE_ALL_ENDPOINT",
        disable_routes(*ROUTES_THAT_SHOW_DISABLED_FLAGS, when=True),
        note="It also turns off the other apis.",
    ),
    same("DISABLE_METRICS_ENDPOINT", disable_routes(*METRICS_ROUTES, when=True)),
    same("DISABLE_FEATURES_ENDPOINT", disable_routes("/internal-backstage/features", when=True)),
    same("DISABLE_TOKENS_ENDPOINT", disable_routes("/internal-backstage/tokens", when=True)),
    different(
        "DISABLE_METRICS_BATCH_ENDPOINT DISABLE_INSTANCE_DATA_ENDPOINT",
        "Those routes are always absent.",
    ),
    different(
        "EDGE_ADMIN_KEY",
        "Flag Edge's own. The backstage routes that list rules or tokens need it.",
        copy_to("server.admin_key"),
    ),
    missing("WORKERS EDGE_REQUEST_TIMEOUT EDGE_KEEPALIVE_TIMEOUT", "Edge ignores it too."),
    missing(
        "SENTRY_DSN SENTRY_TRACING_RATE SENTRY_DEBUG SENTRY_ENABLE_LOGS DATADOG_URL "
        "OTEL_EXPORTER_OTLP_ENDPOINT OTEL_EXPORTER_OTLP_PROTOCOL",
        "There is no tracing.",
    ),
)

EDGE_ONLY = (
    same("UPSTREAM_URL", copy_to("every_environment.url")),
    same("TOKENS"),
    same("PRETRUSTED_TOKENS", _add_pretrusted_tokens),
    same("CUSTOM_CLIENT_HEADERS", copy_to("upstream.headers", _parse_headers)),
    different(
        "FEATURES_REFRESH_INTERVAL_SECONDS",
        "Used only if the upstream cannot stream.",
        copy_to("every_environment.poll_interval"),
    ),
    same("METRICS_INTERVAL_SECONDS", copy_to("every_environment.usage_interval")),
    same(
        "TOKEN_REVALIDATION_INTERVAL_SECONDS", copy_to("every_environment.token_recheck_interval")
    ),
    same("UPSTREAM_REQUEST_TIMEOUT", copy_to("upstream.connect_timeout")),
    different("UPSTREAM_SOCKET_TIMEOUT", "The default is 30.", copy_to("upstream.timeout")),
    missing("CLIENT_KEEPALIVE_TIMEOUT", "Idle upstream connections close after 5 s."),
    same("SKIP_SSL_VERIFICATION", copy_to("upstream.verify_tls", _parse_negated_bool)),
    same("UPSTREAM_CERTIFICATE_FILE", copy_to("upstream.ca_file")),
    same("PKCS8_CLIENT_CERTIFICATE_FILE PEM_CERT_FILE", copy_to("upstream.client_cert")),
    same("PKCS8_CLIENT_KEY_FILE", copy_to("upstream.client_key")),
    missing(
        "PKCS12_IDENTITY_FILE PKCS12_PASSPHRASE",
        "Convert it with openssl pkcs12 -nodes, and set PEM_CERT_FILE.",
        stops=True,
    ),
    different(
        "BACKUP_FOLDER",
        "Saved on each change. Edge's own files are not read.",
        copy_to("backup.directory"),
    ),
    different("REDIS_URL", "Edge's own keys are not read."),
    same("REDIS_HOST REDIS_PORT REDIS_SECURE REDIS_SCHEME"),
    same("REDIS_USERNAME", copy_to("backup.redis_username")),
    same("REDIS_PASSWORD", copy_to("backup.redis_password")),
    different("REDIS_MODE", "cluster stops the start.", _check_redis_mode),
    missing(
        "REDIS_READ_CONNECTION_TIMEOUT_MILLISECONDS REDIS_WRITE_CONNECTION_TIMEOUT_MILLISECONDS",
        "It is 2 s.",
    ),
    missing("S3_BUCKET_NAME S3_FORCE_PATH_STYLE", "Use a backup folder or Redis.", stops=True),
    missing(
        "PROMETHEUS_REMOTE_WRITE_URL PROMETHEUS_PUSH_INTERVAL "
        "PROMETHEUS_USERNAME PROMETHEUS_PASSWORD PROMETHEUS_USER_ID",
        "Scrape /metrics instead.",
    ),
    missing("EDGE_DEFER_TOKEN_VALIDATION", "A new token's first request waits for its check."),
    missing(
        "UNLEASH_CLIENT_SECRET DESIRED_ENVIRONMENTS DESIRED_PROJECTS", "Use TOKENS.", stops=True
    ),
    different("STREAMING DELTA", "Flag Edge always streams where it can, and always serves both."),
)

OFFLINE_ONLY = (
    same("BOOTSTRAP_FILE", copy_to("every_environment.file")),
    same("CLIENT_TOKENS", copy_to("every_environment.backend_keys", parse_list)),
    same("FRONTEND_TOKENS", copy_to("every_environment.frontend_keys", parse_list)),
    different("RELOAD_INTERVAL", "The file is always reloaded when it changes."),
)


def _add_environments_of_tokens(draft: Draft) -> None:
    draft.require("UPSTREAM_URL")
    draft.set("every_environment.token_recheck_interval", _DEFAULT_TOKEN_RECHECK_SECONDS)
    _set_redis_url(draft)

    for name, tokens in _tokens_by_environment(draft.require("TOKENS")).items():
        first_token, *more_tokens = _needed_tokens(tokens)
        draft.environments[name] = {
            "vendor": "unleash",
            "token": first_token,
            "more_tokens": more_tokens,
        }


def _tokens_by_environment(text: str) -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for token in parse_list(text):
        scope = token_scope(token)
        if scope is None:
            raise ConfigError("TOKENS must each have the form <project>:<environment>.<secret>")
        grouped.setdefault(scope.environment, []).append(token)
    return grouped


def _needed_tokens(tokens: list[str]) -> list[str]:
    # A token for every project makes the others needless.
    for token in tokens:
        if token.startswith("*:"):
            return [token]
    return tokens


def _set_redis_url(draft: Draft) -> None:
    variables = draft.variables
    address = variables.get("REDIS_URL") or variables.get("REDIS_HOST")
    if not address:
        return

    scheme = variables.get("REDIS_SCHEME", "redis").lower()
    if scheme not in ("redis", "tcp", "rediss", "tls"):
        raise ConfigError("REDIS_SCHEME must be redis or rediss")

    secure = draft.is_on("REDIS_SECURE") or scheme in ("rediss", "tls")
    url = build_redis_url(address, variables.get("REDIS_PORT"), secure=secure)
    draft.set("backup.redis_url", url)


def _add_offline_environment(draft: Draft) -> None:
    draft.require("BOOTSTRAP_FILE")
    if "FRONTEND_TOKENS" not in draft.variables:
        draft.require("CLIENT_TOKENS")
    draft.environments["offline"] = {"vendor": "unleash"}


def _finish(draft: Draft) -> None:
    draft.section("upstream").setdefault("app_name", "unleash-edge")

    if draft.is_on("TRUST_PROXY"):
        proxies = parse_list(draft.variables.get("PROXY_TRUSTED_SERVERS", ""))
        draft.set("server.trusted_proxies", proxies or ALL_NETWORKS)

    if draft.is_on("TLS_ENABLE"):
        draft.set("server.tls_cert", draft.require("TLS_SERVER_CERT"))
        draft.set("server.tls_key", draft.require("TLS_SERVER_KEY"))
        draft.set("server.tls_port", draft.variables.get("TLS_SERVER_PORT", _DEFAULT_TLS_PORT))


EDGE = Tool(
    title="Unleash Edge",
    mimic="unleash-edge",
    default_port=_DEFAULT_PORT,
    options=COMMON + EDGE_ONLY,
    find_environments=_add_environments_of_tokens,
    finish=_finish,
)
OFFLINE = Tool(
    title="Unleash Edge",
    mimic="unleash-edge",
    default_port=_DEFAULT_PORT,
    options=COMMON + OFFLINE_ONLY,
    find_environments=_add_offline_environment,
    finish=_finish,
)
