"""What the differences between the config in force and a new one mean."""

import logging

from msgspec import structs

from edge.config.model import Config, EnvironmentSettings
from edge.sync.identity import flags_of

log = logging.getLogger(__name__)

_SETTINGS_THAT_NEED_A_RESTART = ("host", "port", "workers", "ops_host", "ops_port", "tls_port")


def without_restart_changes(new: Config, old: Config) -> Config:
    """The new config, with the old values of the settings that only a restart can change."""
    names = list(_SETTINGS_THAT_NEED_A_RESTART)
    # A certificate can be exchanged, but a port cannot start or stop speaking TLS.
    if (new.server.tls_cert is None) != (old.server.tls_cert is None):
        names += ["tls_cert", "tls_key"]

    kept = {name: getattr(old.server, name) for name in names}
    changed = [f"server.{name}" for name in names if getattr(new.server, name) != kept[name]]
    if changed:
        log.warning("%s will change only with a restart", " and ".join(changed))
    return structs.replace(new, server=structs.replace(new.server, **kept))


def predecessors(new: Config, old: Config) -> dict[str, EnvironmentSettings]:
    """The earlier settings of each environment that goes on, by its new name.

    It goes on if it keeps its name and vendor, or if it is renamed and keeps its flags.
    """
    unclaimed = {settings.name: settings for settings in old.environments}
    found = {}
    for settings in new.environments:
        if settings.name in unclaimed and unclaimed[settings.name].vendor == settings.vendor:
            found[settings.name] = unclaimed.pop(settings.name)

    for settings in new.environments:
        same = [name for name, other in unclaimed.items() if flags_of(other) == flags_of(settings)]
        if same and settings.name not in found:
            found[settings.name] = unclaimed.pop(same[0])
    return found


def warn_of_lost_keys(new: Config, old: Config) -> None:
    old_environments = {settings.name: settings for settings in old.environments}
    # A key that has moved to another environment is not lost.
    listed: set[str] = set()
    for settings in new.environments:
        listed.update(key.key for keys in settings.keys.values() for key in keys)

    for settings in new.environments:
        if settings.name not in old_environments:
            continue
        for role, old_keys in old_environments[settings.name].keys.items():
            if not settings.keys[role] and any(key.key not in listed for key in old_keys):
                log.warning(
                    "%s: has lost all its %s keys, so SDKs that use them are refused",
                    settings.name,
                    role,
                )


def environments_with_new_results(new: Config, old: Config) -> list[str]:
    """Those in which the same flags may now give a caller other results."""
    old_environments = predecessors(new, old)
    has_new_addresses = new.server.trusted_proxies != old.server.trusted_proxies

    names = []
    for settings in new.environments:
        before = old_environments.get(settings.name)
        if before is None:
            continue
        # Plug-ins are loaded anew, and there is no telling what they will now do.
        has_plugins = settings.has_plugins or before.has_plugins
        has_new_attributes = has_new_addresses or settings.attributes != before.attributes
        has_new_toggles = settings.toggles_like_unleash != before.toggles_like_unleash
        has_new_lender = _borrowing_inputs(settings, new) != _borrowing_inputs(before, old)
        has_new_settings = has_new_attributes or has_new_toggles or has_new_lender
        if has_plugins or has_new_settings or not has_same_memberships(settings.name, new, old):
            names.append(settings.name)
    return names


def has_same_memberships(name: str, new: Config, old: Config) -> bool:
    """Whether an environment reads its big segments in the same way, and under the same name."""

    def inputs(config: Config) -> object:
        for settings in config.environments:
            if settings.name == name and settings.sdk_redis_prefix is not None:
                return (config.backup, settings.sdk_redis_prefix, settings.big_segments_stale_after)
        return None

    return inputs(new) == inputs(old)


def _borrowing_inputs(settings: EnvironmentSettings, config: Config) -> object:
    """A lender that keeps its name but not its vendor is a new environment."""
    lender = config.lender_of(settings)
    if lender is None:
        return None
    return (settings.borrow, lender.vendor)
