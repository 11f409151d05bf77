"""The rules that span several settings."""

import re
from ipaddress import ip_network
from urllib.parse import urlsplit

from edge.config.model import Config, EnvironmentSettings
from edge.dialects.launchdarkly import LAUNCHDARKLY
from edge.errors import ConfigError

_VENDOR_SETTINGS = {
    "unleash": ("more_tokens", "query", "strategies"),
    "launchdarkly": ("stream_url", "events_url", "goals_url"),
    "configcat": ("data_governance", "public_rules"),
}


def check(config: Config) -> None:
    if not config.environments:
        raise ConfigError("there are no environments; add an [[environments]] table")
    for name in ("trusted_proxies", "allow_list", "deny_list"):
        _check_networks(f"server.{name}", getattr(config.server, name))
    for name, needed in (
        ("tls_key", "tls_cert"),
        ("tls_port", "tls_cert"),
        ("ops_host", "ops_port"),
    ):
        if getattr(config.server, name) is not None and getattr(config.server, needed) is None:
            raise ConfigError(f"server.{name} needs server.{needed}; set that too")
    if config.upstream.client_key and not config.upstream.client_cert:
        raise ConfigError("upstream.client_key needs upstream.client_cert; set that too")
    _check_url("upstream.proxy", config.upstream.proxy)
    backup = config.backup
    _check_url("backup.redis_url", backup.redis_url)
    if backup.directory and backup.redis_url:
        raise ConfigError("backup.directory and backup.redis_url are both set; keep one")
    if backup.redis_sentinels and not backup.redis_url:
        raise ConfigError(
            'backup.redis_sentinels needs backup.redis_url, as "redis://<master name>"'
        )
    if backup.redis_ca_file and not (backup.redis_url or "").startswith("rediss:"):
        raise ConfigError(
            "backup.redis_ca_file needs a backup.redis_url that starts with rediss://"
        )
    _check_origins("server.allowed_origins", config.server.allowed_origins)
    names: set[str] = set()
    owners = {config.server.admin_key: "server.admin_key"} if config.server.admin_key else {}
    for index, environment in enumerate(config.environments):
        where = f"environments[{index}]"
        if environment.name in names:
            raise ConfigError(
                f"{where}.name: {environment.name!r} is taken; give each environment its own"
            )
        names.add(environment.name)
        _check_source(where, environment)
        _check_origins(f"{where}.allowed_origins", environment.allowed_origins)
        _check_keys(where, environment, owners)
        _check_vendor_settings(where, environment)


def _check_source(where: str, environment: EnvironmentSettings) -> None:
    if environment.file:
        if environment.url or environment.tokens:
            raise ConfigError(
                f"{where}.file takes the place of url and token; remove one or the other"
            )
        return
    if not environment.token:
        raise ConfigError(f"{where}.token is missing; set token or token_file, or set file")
    if environment.vendor == "unleash" and not environment.url:
        raise ConfigError(f"{where}.url is missing; set it to the address of your Unleash server")
    if environment.vendor == "unleash" and re.search(
        r"/api/(frontend|proxy|client|admin)\b", environment.url or ""
    ):
        raise ConfigError(f"{where}.url is an SDK's address; remove what follows /api")
    for name in ("url", "stream_url", "events_url", "goals_url"):
        _check_url(f"{where}.{name}", getattr(environment, name))


def _check_vendor_settings(where: str, environment: EnvironmentSettings) -> None:
    for vendor, names in _VENDOR_SETTINGS.items():
        for name in names:
            if getattr(environment, name) and environment.vendor != vendor:
                raise ConfigError(f'{where}.{name} is only for vendor = "{vendor}"; remove it')
    if environment.vendor != "unleash" and any(
        key.projects for keys in environment.keys.values() for key in keys
    ):
        raise ConfigError(f"{where} limits a key to projects, which only Unleash has; remove that")
    if any(key.flags or key.prefixes for key in environment.backend_keys):
        raise ConfigError(
            f"{where} limits a backend key to some flags, whose rules may need others; remove that"
        )
    if environment.vendor == "launchdarkly" and environment.attributes.keys() & set(
        LAUNCHDARKLY.reserved
    ):
        raise ConfigError(f"{where}.attributes cannot change a context's key or kind; remove that")
    if environment.vendor == "configcat" and environment.sync == "stream":
        raise ConfigError(
            f'{where}.sync cannot be "stream", as ConfigCat has none; use "auto" and a webhook'
        )
    if environment.secure_mode and not environment.signing_keys:
        raise ConfigError(
            f"{where}.secure_mode needs a token or a backend key to check hashes with; add one"
        )


def _check_keys(where: str, environment: EnvironmentSettings, owners: dict[str, str]) -> None:
    for role, keys in environment.keys.items():
        for position, key in enumerate(keys):
            place = f"{where}.{role}_keys[{position}]"
            if owners.setdefault(key.key, place) != place:
                raise ConfigError(
                    f"{place} is the same as {owners[key.key]}; a key can have only one use"
                )
            if role != "backend" and key.key in environment.tokens:
                raise ConfigError(
                    f"{place} is the upstream token, which is secret; use another key"
                )
            if environment.vendor == "unleash" and key.key.startswith("[]:") and not key.projects:
                raise ConfigError(
                    f"{place} is for several projects; write {{ key = ..., projects = [...] }}"
                )


def _check_url(where: str, url: str | None) -> None:
    try:
        if url and (not urlsplit(url).hostname or urlsplit(url).port == 0):
            raise ValueError
    except ValueError:
        raise ConfigError(
            f"{where} must have a host name, and a port from 1 to 65535 if any"
        ) from None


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
        if origin not in ("*", "null") and (
            "://" not in origin or "*" in origin or origin.rstrip("/").count("/") > 2
        ):
            raise ConfigError(
                f"{where}: {origin!r} must be a scheme and a host, like https://shop.example"
            )
