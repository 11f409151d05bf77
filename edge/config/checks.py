"""The rules that a setting's type cannot state, most of which span several settings.

The first rule that fails is the one reported. `where` is the place that its error names.
"""

import re
from ipaddress import ip_network
from urllib.parse import urlsplit

from edge.config.model import (
    BackupSettings,
    Config,
    EnvironmentSettings,
    ServerSettings,
    UpstreamSettings,
)
from edge.dialects.launchdarkly import LAUNCHDARKLY
from edge.errors import ConfigError

_SERVER_PREREQUISITES = {
    "tls_key": "tls_cert",
    "tls_port": "tls_cert",
    "ops_host": "ops_port",
}
_VENDOR_ONLY_SETTINGS = {
    "unleash": ("more_tokens", "query", "strategies"),
    "launchdarkly": ("stream_url", "events_url", "goals_url"),
    "configcat": ("data_governance", "public_rules"),
}

_UNLEASH_SDK_PATH = re.compile(r"/api/(frontend|proxy|client|admin)\b")
# An Unleash token for several projects starts with this, and does not say which they are.
_UNLEASH_MULTI_PROJECT_PREFIX = "[]:"


def check_config(config: Config) -> None:
    if not config.environments:
        raise ConfigError("there are no environments; add an [[environments]] table")

    _check_server(config.server)
    _check_upstream(config.upstream)
    _check_backup(config.backup)
    _check_origins("server.allowed_origins", config.server.allowed_origins)
    _check_environments(config)


def _check_server(server: ServerSettings) -> None:
    _check_networks("server.trusted_proxies", server.trusted_proxies)
    _check_networks("server.allow_list", server.allow_list)
    _check_networks("server.deny_list", server.deny_list)

    for name, prerequisite in _SERVER_PREREQUISITES.items():
        is_set = getattr(server, name) is not None
        if is_set and getattr(server, prerequisite) is None:
            raise ConfigError(f"server.{name} needs server.{prerequisite}; set that too")


def _check_upstream(upstream: UpstreamSettings) -> None:
    if upstream.client_key and not upstream.client_cert:
        raise ConfigError("upstream.client_key needs upstream.client_cert; set that too")
    _check_url("upstream.proxy", upstream.proxy)


def _check_backup(backup: BackupSettings) -> None:
    _check_url("backup.redis_url", backup.redis_url)

    if backup.directory and backup.redis_url:
        raise ConfigError("backup.directory and backup.redis_url are both set; keep one")

    if backup.redis_sentinels and not backup.redis_url:
        raise ConfigError(
            'backup.redis_sentinels needs backup.redis_url, as "redis://<master name>"'
        )

    uses_tls = backup.redis_url and backup.redis_url.startswith("rediss:")
    if backup.redis_ca_file and not uses_tls:
        raise ConfigError(
            "backup.redis_ca_file needs a backup.redis_url that starts with rediss://"
        )


def _check_environments(config: Config) -> None:
    names: set[str] = set()
    places_by_key: dict[str, str] = {}
    if config.server.admin_key:
        places_by_key[config.server.admin_key] = "server.admin_key"

    for index, environment in enumerate(config.environments):
        where = f"environments[{index}]"
        if environment.name in names:
            raise ConfigError(
                f"{where}.name: {environment.name!r} is taken; give each environment its own"
            )
        names.add(environment.name)

        _check_source(where, environment)
        _check_origins(f"{where}.allowed_origins", environment.allowed_origins)
        _check_keys(where, environment, places_by_key)
        _check_vendor_only_settings(where, environment)
        _check_key_limits(where, environment)
        _check_features(where, environment)


def _check_source(where: str, environment: EnvironmentSettings) -> None:
    if environment.file:
        if environment.url or environment.tokens:
            raise ConfigError(
                f"{where}.file takes the place of url and token; remove one or the other"
            )
        return

    if not environment.token:
        raise ConfigError(f"{where}.token is missing; set token or token_file, or set file")

    if environment.vendor == "unleash":
        if not environment.url:
            raise ConfigError(
                f"{where}.url is missing; set it to the address of your Unleash server"
            )
        if _UNLEASH_SDK_PATH.search(environment.url):
            raise ConfigError(f"{where}.url is an SDK's address; remove what follows /api")

    for name in ("url", "stream_url", "events_url", "goals_url"):
        _check_url(f"{where}.{name}", getattr(environment, name))


def _check_keys(
    where: str, environment: EnvironmentSettings, places_by_key: dict[str, str]
) -> None:
    """Check each key, and add it to `places_by_key`, which holds all the keys seen so far."""
    for role, keys in environment.keys.items():
        for index, key_settings in enumerate(keys):
            key = key_settings.key
            place = f"{where}.{role}_keys[{index}]"

            if key in places_by_key:
                raise ConfigError(
                    f"{place} is the same as {places_by_key[key]}; a key can have only one use"
                )
            places_by_key[key] = place

            if role != "backend" and key in environment.tokens:
                raise ConfigError(
                    f"{place} is the upstream token, which is secret; use another key"
                )

            is_multi_project = key.startswith(_UNLEASH_MULTI_PROJECT_PREFIX)
            if environment.vendor == "unleash" and is_multi_project and not key_settings.projects:
                raise ConfigError(
                    f"{place} is for several projects; write {{ key = ..., projects = [...] }}"
                )


def _check_vendor_only_settings(where: str, environment: EnvironmentSettings) -> None:
    for vendor, names in _VENDOR_ONLY_SETTINGS.items():
        if vendor == environment.vendor:
            continue
        for name in names:
            if getattr(environment, name):
                raise ConfigError(f'{where}.{name} is only for vendor = "{vendor}"; remove it')


def _check_key_limits(where: str, environment: EnvironmentSettings) -> None:
    if environment.vendor != "unleash":
        for keys in environment.keys.values():
            if any(key.projects for key in keys):
                raise ConfigError(
                    f"{where} limits a key to projects, which only Unleash has; remove that"
                )

    for key in environment.backend_keys:
        if key.flags or key.prefixes:
            raise ConfigError(
                f"{where} limits a backend key to some flags, whose rules may need others; "
                "remove that"
            )


def _check_features(where: str, environment: EnvironmentSettings) -> None:
    """Refuse attributes, streaming or secure mode where they cannot work."""
    if environment.vendor == "launchdarkly":
        for name in environment.attributes:
            if name in LAUNCHDARKLY.reserved:
                raise ConfigError(
                    f"{where}.attributes cannot change a context's key or kind; remove that"
                )

    if environment.vendor == "configcat" and environment.sync == "stream":
        raise ConfigError(
            f'{where}.sync cannot be "stream", as ConfigCat has none; use "auto" and a webhook'
        )

    if environment.secure_mode and not environment.signing_keys:
        raise ConfigError(
            f"{where}.secure_mode needs a token or a backend key to check hashes with; add one"
        )


def _check_url(where: str, url: str | None) -> None:
    if url and not _has_valid_host_and_port(url):
        raise ConfigError(f"{where} must have a host name, and a port from 1 to 65535 if any")


def _has_valid_host_and_port(url: str) -> bool:
    try:
        parts = urlsplit(url)
        # Reading `port` raises if it is not a number from 0 to 65535.
        return bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _check_networks(where: str, networks: tuple[str, ...]) -> None:
    for network in networks:
        try:
            ip_network(network, strict=False)
        except ValueError:
            raise ConfigError(
                f"{where}: {network!r} must be an address or a range, like 10.0.0.0/8"
            ) from None


def _check_origins(where: str, origins: tuple[str, ...]) -> None:
    for origin in origins:
        if not _is_valid_origin(origin):
            raise ConfigError(
                f"{where}: {origin!r} must be a scheme and a host, like https://shop.example"
            )


def _is_valid_origin(origin: str) -> bool:
    if origin in ("*", "null"):
        return True

    has_scheme = "://" in origin
    has_wildcard = "*" in origin
    # Two slashes belong to the scheme.
    has_path = origin.rstrip("/").count("/") > 2
    return has_scheme and not has_wildcard and not has_path
