"""Unleash Edge's settings. Each variable is also a flag: UPSTREAM_URL is --upstream-url."""

from edge.config.foreign.table import (
    EVERYWHERE,
    METRICS_ROUTES,
    ROUTES_THAT_SHOW_DISABLED_FLAGS,
    Draft,
    Tool,
    different,
    disabling,
    listed,
    missing,
    redis_url,
    same,
    switch,
    to,
)
from edge.dialects.unleash import token_scope
from edge.errors import ConfigError

SWITCHES = """TLS_ENABLE REDIRECT_HTTP_TO_HTTPS TRUST_PROXY DISABLE_ALL_ENDPOINT DISABLE_METRICS_ENDPOINT
DISABLE_METRICS_BATCH_ENDPOINT DISABLE_FEATURES_ENDPOINT DISABLE_TOKENS_ENDPOINT DISABLE_INSTANCE_DATA_ENDPOINT
SENTRY_DEBUG SENTRY_ENABLE_LOGS SKIP_SSL_VERIFICATION REDIS_SECURE S3_FORCE_PATH_STYLE STREAMING DELTA""".split()  # noqa: SIM905
COMMON_SHORT_FLAGS = {
    "PORT": "p",
    "INTERFACE": "i",
    "APP_NAME": "a",
    "LOG_FORMAT": "l",
    "WORKERS": "w",
}
EDGE_SHORT_FLAGS = {
    "UPSTREAM_URL": "u",
    "TOKENS": "t",
    "PRETRUSTED_TOKENS": "p",
    "CUSTOM_CLIENT_HEADERS": "H",
    "FEATURES_REFRESH_INTERVAL_SECONDS": "f",
    "METRICS_INTERVAL_SECONDS": "m",
    "SKIP_SSL_VERIFICATION": "s",
    "BACKUP_FOLDER": "b",
}
OFFLINE_SHORT_FLAGS = {
    "BOOTSTRAP_FILE": "b",
    "CLIENT_TOKENS": "c",
    "FRONTEND_TOKENS": "f",
    "RELOAD_INTERVAL": "r",
}


def _token_header(draft: Draft, name: str) -> None:
    draft.set("server.key_header", name)
    draft.set("upstream.key_header", name)


def _headers(text: str) -> dict[str, str]:
    pairs = [entry.partition(":") for entry in listed(text)]
    if not all(colon for _, colon, _ in pairs):
        raise ValueError('must be a list of "Name: value"')
    return {name.strip(): value.strip() for name, _, value in pairs}


def _single_redis(draft: Draft, text: str) -> None:
    if text.lower() != "single":
        raise ValueError("must be single; Redis Cluster is not supported")


def _redis_address(draft: Draft) -> None:
    given = draft.given
    if "REDIS_URL" not in given and "REDIS_HOST" not in given:
        return
    scheme = given.get("REDIS_SCHEME", "redis").lower()
    if scheme not in ("redis", "tcp", "rediss", "tls"):
        raise ConfigError("REDIS_SCHEME must be redis or rediss")
    secure = draft.is_on("REDIS_SECURE") or scheme in ("rediss", "tls")
    draft.set(
        "backup.redis_url",
        redis_url(
            given.get("REDIS_URL") or given["REDIS_HOST"], given.get("REDIS_PORT"), secure=secure
        ),
    )


def _pretrust(draft: Draft, text: str) -> None:
    for entry in listed(text):
        stated = token_scope(entry)
        key, _, environment = (entry, "", stated.environment) if stated else entry.rpartition("@")
        if not key or environment not in draft.environments:
            raise ValueError(
                "must each be a token, or <key>@<environment>, of an environment that TOKENS covers"
            )
        draft.environments[environment].setdefault("frontend_keys", []).append(key)


COMMON = (
    same("PORT", to("server.port")),
    same("INTERFACE", to("server.host", lambda text: None if text in ("::", "[::]") else text)),
    same("BASE_PATH", to("server.base_path")),
    same("ALLOW_LIST", to("server.allow_list", listed), "Probes are let in from anywhere."),
    same("DENY_LIST", to("server.deny_list", listed)),
    same("TLS_ENABLE TLS_SERVER_KEY TLS_SERVER_CERT TLS_SERVER_PORT"),
    missing(
        "REDIRECT_HTTP_TO_HTTPS",
        "In a config file, leave out tls_port to serve TLS alone.",
        stops=True,
    ),
    same("CORS_ORIGIN", to("server.allowed_origins", listed)),
    missing(
        "CORS_ALLOWED_HEADERS CORS_EXPOSED_HEADERS CORS_METHODS CORS_MAX_AGE",
        "An allowed origin gets what SDKs need.",
    ),
    same("APP_NAME", to("upstream.app_name")),
    same("INSTANCE_ID", to("upstream.instance_id")),
    different(
        "LOG_FORMAT",
        "pretty is the same as plain.",
        to("server.log_format", lambda it: "json" if it == "json" else "text"),
    ),
    missing("RUST_LOG", "The level is info; a config file can change it."),
    different("TRUST_PROXY PROXY_TRUSTED_SERVERS", "X-Forwarded-For is read before Forwarded."),
    same("TOKEN_HEADER", _token_header),
    same("EDGE_AUTH_HEADER", to("server.key_header")),
    same("UPSTREAM_AUTH_HEADER", to("upstream.key_header")),
    same(
        "DISABLE_ALL_ENDPOINT",
        disabling(*ROUTES_THAT_SHOW_DISABLED_FLAGS, when=True),
        "It also turns off the other apis.",
    ),
    same("DISABLE_METRICS_ENDPOINT", disabling(*METRICS_ROUTES, when=True)),
    same("DISABLE_FEATURES_ENDPOINT", disabling("/internal-backstage/features", when=True)),
    same("DISABLE_TOKENS_ENDPOINT", disabling("/internal-backstage/tokens", when=True)),
    different(
        "DISABLE_METRICS_BATCH_ENDPOINT DISABLE_INSTANCE_DATA_ENDPOINT",
        "Those routes are always absent.",
    ),
    different(
        "EDGE_ADMIN_KEY",
        "Flag Edge's own. The backstage routes that list rules or tokens need it.",
        to("server.admin_key"),
    ),
    missing("WORKERS EDGE_REQUEST_TIMEOUT EDGE_KEEPALIVE_TIMEOUT", "Edge ignores it too."),
    missing(
        "SENTRY_DSN SENTRY_TRACING_RATE SENTRY_DEBUG SENTRY_ENABLE_LOGS DATADOG_URL "
        "OTEL_EXPORTER_OTLP_ENDPOINT OTEL_EXPORTER_OTLP_PROTOCOL",
        "There is no tracing.",
    ),
)

EDGE_ONLY = (
    same("UPSTREAM_URL", to("each.url")),
    same("TOKENS"),
    same("PRETRUSTED_TOKENS", _pretrust),
    same("CUSTOM_CLIENT_HEADERS", to("upstream.headers", _headers)),
    different(
        "FEATURES_REFRESH_INTERVAL_SECONDS",
        "Used only if the upstream cannot stream.",
        to("each.poll_interval"),
    ),
    same("METRICS_INTERVAL_SECONDS", to("each.usage_interval")),
    same("TOKEN_REVALIDATION_INTERVAL_SECONDS", to("each.token_recheck_interval")),
    same("UPSTREAM_REQUEST_TIMEOUT", to("upstream.connect_timeout")),
    different("UPSTREAM_SOCKET_TIMEOUT", "The default is 30.", to("upstream.timeout")),
    missing("CLIENT_KEEPALIVE_TIMEOUT", "Idle upstream connections close after 5 s."),
    same("SKIP_SSL_VERIFICATION", to("upstream.verify_tls", lambda text: not switch(text))),
    same("UPSTREAM_CERTIFICATE_FILE", to("upstream.ca_file")),
    same("PKCS8_CLIENT_CERTIFICATE_FILE PEM_CERT_FILE", to("upstream.client_cert")),
    same("PKCS8_CLIENT_KEY_FILE", to("upstream.client_key")),
    missing(
        "PKCS12_IDENTITY_FILE PKCS12_PASSPHRASE",
        "Convert it with openssl pkcs12 -nodes, and set PEM_CERT_FILE.",
        stops=True,
    ),
    different(
        "BACKUP_FOLDER",
        "Saved on each change. Edge's own files are not read.",
        to("backup.directory"),
    ),
    different("REDIS_URL", "Edge's own keys are not read."),
    same("REDIS_HOST REDIS_PORT REDIS_SECURE REDIS_SCHEME"),
    same("REDIS_USERNAME", to("backup.redis_username")),
    same("REDIS_PASSWORD", to("backup.redis_password")),
    different("REDIS_MODE", "cluster stops the start.", _single_redis),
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
    same("BOOTSTRAP_FILE", to("each.file")),
    same("CLIENT_TOKENS", to("each.backend_keys", listed)),
    same("FRONTEND_TOKENS", to("each.frontend_keys", listed)),
    different("RELOAD_INTERVAL", "The file is always reloaded when it changes."),
)


def _environments_of_tokens(draft: Draft) -> None:
    draft.need("UPSTREAM_URL")
    draft.set("each.token_recheck_interval", 3600)
    _redis_address(draft)
    by_environment: dict[str, list[str]] = {}
    for token in listed(draft.need("TOKENS")):
        if (stated := token_scope(token)) is None:
            raise ConfigError("TOKENS must each have the form <project>:<environment>.<secret>")
        by_environment.setdefault(stated.environment, []).append(token)
    for name, tokens in by_environment.items():
        # A token for every project makes the others needless.
        first, *more = [token for token in tokens if token.startswith("*:")][:1] or tokens
        draft.environments[name] = {"vendor": "unleash", "token": first, "more_tokens": more}


def _offline_environment(draft: Draft) -> None:
    draft.need("BOOTSTRAP_FILE")
    if "FRONTEND_TOKENS" not in draft.given:
        draft.need("CLIENT_TOKENS")
    draft.environments["offline"] = {"vendor": "unleash"}


def _finish(draft: Draft) -> None:
    draft.tables.setdefault("upstream", {}).setdefault("app_name", "unleash-edge")
    if draft.is_on("TRUST_PROXY"):
        draft.set(
            "server.trusted_proxies",
            listed(draft.given.get("PROXY_TRUSTED_SERVERS", "")) or EVERYWHERE,
        )
    if draft.is_on("TLS_ENABLE"):
        draft.set("server.tls_cert", draft.need("TLS_SERVER_CERT"))
        draft.set("server.tls_key", draft.need("TLS_SERVER_KEY"))
        draft.set("server.tls_port", draft.given.get("TLS_SERVER_PORT", 3043))


EDGE = Tool(
    "Unleash Edge", "unleash-edge", 3063, (*COMMON, *EDGE_ONLY), _environments_of_tokens, _finish
)
OFFLINE = Tool(
    "Unleash Edge", "unleash-edge", 3063, (*COMMON, *OFFLINE_ONLY), _offline_environment, _finish
)
