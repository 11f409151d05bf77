"""The rules that a setting's type cannot state, most of which span several settings.

The first rule that fails is the one reported. `where` is the place that its error names.
"""

from collections.abc import Mapping
from ipaddress import ip_network
from urllib.parse import urlsplit

from edge.config.exposure import check_safeguards
from edge.config.model import (
    METRICS_ROUTES,
    ROUTES_THAT_SHOW_OFF_FLAGS,
    AttributeSettings,
    BackupSettings,
    Config,
    EnvironmentSettings,
    KeySettings,
    ServerSettings,
    Settings,
)
from edge.config.quirks import Quirks, quirks_of
from edge.config.schema import Setting, settings_of
from edge.dialects.base import SEVERAL_PROJECTS
from edge.errors import ConfigError


def check_config(config: Config) -> None:
    if not config.environments:
        raise ConfigError("there are no environments; add an [[environments]] table")

    for section in settings_of(Config).values():
        if section.container is None:
            _check_prerequisites(section.name, getattr(config, section.attribute))
    _check_server(config.server)
    _check_url("upstream.proxy", config.upstream.proxy)
    _check_backup(config.backup)
    _check_origins("server.allowed_origins", config.server.allowed_origins)
    _check_environments(config)
    _check_header_attributes(config)
    _check_sdk_redis_prefixes(config)
    check_safeguards(config)


def _check_prerequisites(where: str, table: Settings) -> None:
    given = _given_settings(table)
    for name, setting in given.items():
        if setting.needs and setting.needs.name not in given:
            raise ConfigError(f"{where}.{name} needs {setting.needs.name}; set that too")


def _given_settings(table: Settings) -> dict[str, Setting]:
    """Those that do not have their default."""
    given = {}
    for name, setting in settings_of(type(table)).items():
        if getattr(table, setting.attribute) != setting.default:
            given[name] = setting
    return given


def _check_server(server: ServerSettings) -> None:
    _check_networks("server.trusted_proxies", server.trusted_proxies)
    _check_networks("server.allow_list", server.allow_list)
    _check_networks("server.deny_list", server.deny_list)

    groups = (ROUTES_THAT_SHOW_OFF_FLAGS, METRICS_ROUTES)
    for entry in server.disabled_routes:
        if entry.startswith("@") and entry not in groups:
            raise ConfigError(f"server.disabled_routes: {entry!r} must be {' or '.join(groups)}")

    allows_any_origin = not server.allowed_origins or "*" in server.allowed_origins
    if server.allow_credentials and allows_any_origin:
        raise ConfigError(
            "server.allow_credentials needs server.allowed_origins to list the origins, with no *"
        )


def _check_backup(backup: BackupSettings) -> None:
    _check_url("backup.redis_url", backup.redis_url)
    _check_url("backup.s3_url", backup.s3_url)
    _check_cluster(backup)

    stores = [name for name in ("directory", "redis_url", "s3_bucket") if getattr(backup, name)]
    if len(stores) > 1:
        raise ConfigError(f"backup.{stores[0]} and backup.{stores[1]} are both set; keep one")

    if backup.redis_sentinels and not backup.redis_url:
        raise ConfigError(
            'backup.redis_sentinels needs backup.redis_url, as "redis://<master name>"'
        )

    uses_tls = backup.redis_url and backup.redis_url.startswith("rediss:")
    if backup.redis_ca_file and not uses_tls:
        raise ConfigError(
            "backup.redis_ca_file needs a backup.redis_url that starts with rediss://"
        )


def _check_cluster(backup: BackupSettings) -> None:
    if not backup.redis_cluster:
        if backup.redis_cluster_nodes:
            raise ConfigError("backup.redis_cluster_nodes needs backup.redis_cluster = true")
        return

    if not backup.redis_url:
        raise ConfigError("backup.redis_cluster needs backup.redis_url, with one node's address")
    if backup.redis_sentinels:
        raise ConfigError("backup.redis_cluster and backup.redis_sentinels are both set; keep one")
    if urlsplit(backup.redis_url).path.strip("/0"):
        raise ConfigError("backup.redis_url names a database, and a cluster has none; remove it")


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

        _check_prerequisites(where, environment)
        _check_links(where, environment, config)
        _check_source(where, environment)
        _check_origins(f"{where}.allowed_origins", environment.allowed_origins)
        quirks = quirks_of(config.server.mimic)
        _check_keys(where, environment, places_by_key=places_by_key, quirks=quirks)
        _check_vendor_only_settings(where, environment)
        _check_key_limits(where, environment, config)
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

    fault = environment.dialect.fault_of_url(environment.url)
    if fault:
        raise ConfigError(f"{where}.url {fault}")

    for name in ("url", "stream_url", "events_url", "goals_url"):
        _check_url(f"{where}.{name}", getattr(environment, name))


def _check_keys(
    where: str, environment: EnvironmentSettings, places_by_key: dict[str, str], quirks: Quirks
) -> None:
    """Check each key, and add it to `places_by_key`, which holds all the keys seen so far."""
    # In secure mode a backend key signs contexts, so it cannot be public as well.
    may_be_backend_too: tuple[KeySettings, ...] = ()
    if quirks.allows_key_in_two_lists and not environment.secure_mode:
        may_be_backend_too = environment.frontend_keys

    for role, keys in environment.keys.items():
        for index, key_settings in enumerate(keys):
            key = key_settings.key
            place = f"{where}.{role}_keys[{index}]"

            is_second_use = role == "backend" and key_settings in may_be_backend_too
            if key in places_by_key and not is_second_use:
                raise ConfigError(
                    f"{place} is the same as {places_by_key[key]}; a key can have only one use"
                )
            places_by_key[key] = place

            if role != "backend" and key in environment.tokens and not quirks.allows_token_as_key:
                raise ConfigError(
                    f"{place} is the upstream token, which is secret; use another key"
                )

            if role != "backend" and key in environment.secure_mode_keys:
                raise ConfigError(
                    f"{place} is in secure_mode_keys, which are secret; use another key"
                )

            is_multi_project = key.startswith(f"{SEVERAL_PROJECTS}:")
            if environment.dialect.has_projects and is_multi_project and not key_settings.projects:
                raise ConfigError(
                    f"{place} is for several projects; write {{ key = ..., projects = [...] }}"
                )


def _check_vendor_only_settings(where: str, environment: EnvironmentSettings) -> None:
    for name, setting in _given_settings(environment).items():
        only_for = setting.only_for
        if only_for and only_for.vendor != environment.vendor and not only_for.is_ignored_elsewhere:
            raise ConfigError(f'{where}.{name} is only for vendor = "{only_for.vendor}"; remove it')


def _check_key_limits(where: str, environment: EnvironmentSettings, config: Config) -> None:
    lender = config.lender_of(environment)
    if not environment.dialect.has_projects and not (lender and lender.dialect.has_projects):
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
    """Refuses attributes, streaming, toggles or secure mode where they cannot work."""
    dialect = environment.dialect
    for name in environment.attributes.keys() & dialect.reserved:
        entry = environment.attributes[name]
        if name != dialect.key_name or entry != AttributeSettings(claim=entry.claim or ""):
            raise ConfigError(
                f"{where}.attributes cannot change a context's key or kind; remove that. "
                "The key can only come from a claim"
            )

    if environment.sync == "stream" and not dialect.has_stream:
        raise ConfigError(
            f'{where}.sync cannot be "stream", as this vendor has none; use "auto" and a webhook'
        )

    if environment.identity:
        _check_url(f"{where}.identity.jwks_url", environment.identity.jwks_url)

    if environment.toggles_like_unleash and dialect.has_toggles:
        raise ConfigError(
            f"{where}.toggles_like_unleash is for other vendors' flags; remove it here"
        )

    if environment.secure_mode and not environment.signing_keys:
        raise ConfigError(
            f"{where}.secure_mode needs a token or a backend key to check hashes with; add one"
        )


def _check_links(where: str, environment: EnvironmentSettings, config: Config) -> None:
    """Checks the settings by which one environment names another."""
    others = {other.name: other for other in config.environments if other.name != environment.name}
    if environment.compare_with is not None:
        _check_other(f"{where}.compare_with", environment.compare_with, others)

    borrow = environment.borrow
    if borrow is None:
        return

    _check_other(f"{where}.borrow.from", borrow.lender, others)
    if not borrow.flags and not borrow.prefixes:
        raise ConfigError(f"{where}.borrow names no flag; add flags or prefixes, or remove it")

    lender = others[borrow.lender]
    if lender.secure_mode and not environment.secure_mode:
        raise ConfigError(
            f"{where} needs secure_mode, as {lender.name!r} has it and its flags are borrowed"
        )
    if lender.borrow is not None:
        raise ConfigError(
            f"{where}.borrow.from: {borrow.lender!r} borrows flags itself; "
            "an environment may borrow or lend, but not both"
        )


def _check_other(where: str, name: str, others: Mapping[str, EnvironmentSettings]) -> None:
    if name not in others:
        choices = ", ".join(others) or "there is none yet"
        raise ConfigError(f"{where}: {name!r} must be another environment's name ({choices})")


def _check_header_attributes(config: Config) -> None:
    for index, environment in enumerate(config.environments):
        for name, setting in environment.attributes.items():
            if setting.header is None:
                continue

            where = f"environments[{index}].attributes.{name}"
            if setting.source or setting.clock or setting.value is not None:
                raise ConfigError(f"{where} cannot have header beside from, value or clock")
            if not config.server.trusted_proxies:
                raise ConfigError(
                    f"{where}.header is believed only from server.trusted_proxies; list the "
                    "addresses of the proxies that set it there"
                )


def _check_sdk_redis_prefixes(config: Config) -> None:
    prefixes = set()
    for index, environment in enumerate(config.environments):
        prefix = environment.sdk_redis_prefix
        if prefix is None:
            continue

        where = f"environments[{index}].sdk_redis_prefix"
        if not config.backup.redis_url:
            raise ConfigError(f"{where} needs backup.redis_url, with the Redis that SDKs read")
        if config.backup.redis_cluster:
            raise ConfigError(f"{where} cannot be used with backup.redis_cluster; use one master")
        if prefix in prefixes:
            raise ConfigError(f"{where}: {prefix!r} is taken; give each environment its own")
        prefixes.add(prefix)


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
        if not is_valid_origin(origin):
            raise ConfigError(
                f"{where}: {origin!r} must be a scheme and a host, like https://shop.example"
            )


def is_valid_origin(origin: str) -> bool:
    if origin in ("*", "null"):
        return True

    has_scheme = "://" in origin
    has_wildcard = "*" in origin
    # Two slashes belong to the scheme.
    has_path = origin.rstrip("/").count("/") > 2
    return has_scheme and not has_wildcard and not has_path
