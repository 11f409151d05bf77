"""Plans a reload: from the config in force and a new one, what each environment needs.

It only compares. What a change to a setting needs is declared with that setting, in model.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs

from edge.config.identity import flags_of, upstream_of
from edge.config.model import Change, Config, EnvironmentSettings, Settings
from edge.config.schema import settings_of


class Continuation(NamedTuple):
    """How an environment goes on."""

    earlier_name: str
    needs: Change
    has_same_upstream: bool
    """If so, what it knows of SDKs' tokens still holds, and its unsent usage belongs there."""


class Plan(NamedTuple):
    """What a reload is to do."""

    config: Config
    """The new one, with the old values of the settings that only a restart can change."""
    continuations: dict[str, Continuation]
    """By the new name. Any other environment starts with nothing."""
    warnings: list[str]


def plan_reload(old: Config, new: Config, *, has_new_certificates: bool = False) -> Plan:
    new, warnings = _without_restart_changes(old, new)

    needed_by_all = Change.LIVE
    for section in settings_of(Config).values():
        if section.container is None:
            tables = (getattr(old, section.attribute), getattr(new, section.attribute))
            needed_by_all |= _needs(*tables, default=section.change)

    continuations = {}
    for earlier, settings in _pairs_that_go_on(old, new):
        needs = needed_by_all | _needs(earlier, settings)
        if _has_new_results(needs, (old, earlier), (new, settings)):
            needs |= Change.REFETCH
        if has_new_certificates:
            needs |= Change.RECONNECT

        has_same_upstream = upstream_of(earlier) == upstream_of(settings)
        continuations[settings.name] = Continuation(earlier.name, needs, has_same_upstream)
    return Plan(new, continuations, [*warnings, *_lost_keys(old, new)])


def _needs(old: Settings, new: Settings, default: Change | None = None) -> Change:
    needs = Change.LIVE
    for setting in settings_of(type(new)).values():
        value = getattr(new, setting.attribute)
        # Plug-ins are loaded anew, and there is no telling what they will now do.
        if value != getattr(old, setting.attribute) or (setting.is_code and value):
            change = default if setting.change is None else setting.change
            assert change is not None, f"{setting.name} does not say what a change to it needs"
            needs |= change
    return needs


def _has_new_results(needs: Change, *sides: tuple[Config, EnvironmentSettings]) -> bool:
    """Whether a caller may get other results, through a change to something that it rests on."""
    has_big_segments = any(settings.sdk_redis_prefix for _, settings in sides)
    if Change.RECOMPILE in needs or (has_big_segments and Change.REOPEN_STORES in needs):
        return True

    # A lender that keeps its name but not its vendor is a new environment.
    lenders = [config.lender_of(settings) for config, settings in sides]
    return len({lender and lender.vendor for lender in lenders}) > 1


def _without_restart_changes(old: Config, new: Config) -> tuple[Config, list[str]]:
    settings = settings_of(type(old.server)).values()
    fixed = [setting.attribute for setting in settings if setting.change is Change.RESTART]
    # A certificate can be exchanged, but a port cannot start or stop speaking TLS.
    if (old.server.tls_cert is None) != (new.server.tls_cert is None):
        fixed += ["tls_cert", "tls_key"]

    kept = {}
    for name in fixed:
        if getattr(old.server, name) != getattr(new.server, name):
            kept[name] = getattr(old.server, name)
    if not kept:
        return new, []
    names = " and ".join(f"server.{name}" for name in kept)
    new = structs.replace(new, server=structs.replace(new.server, **kept))
    return new, [f"{names} will change only with a restart"]


def _pairs_that_go_on(
    old: Config, new: Config
) -> Iterator[tuple[EnvironmentSettings, EnvironmentSettings]]:
    """An environment goes on if it keeps its name and vendor, or is renamed and keeps its flags."""
    unclaimed = {settings.name: settings for settings in old.environments}
    others = []
    for settings in new.environments:
        if settings.name in unclaimed and unclaimed[settings.name].vendor == settings.vendor:
            yield unclaimed.pop(settings.name), settings
        else:
            others.append(settings)

    for settings in others:
        same = [name for name, other in unclaimed.items() if flags_of(other) == flags_of(settings)]
        if same:
            yield unclaimed.pop(same[0]), settings


def _lost_keys(old: Config, new: Config) -> Iterator[str]:
    # A key that has moved to another environment is not lost.
    listed: set[str] = set()
    for settings in new.environments:
        listed.update(key.key for keys in settings.keys.values() for key in keys)

    old_keys = {settings.name: settings.keys for settings in old.environments}
    for settings in new.environments:
        for role, keys in old_keys.get(settings.name, {}).items():
            if not settings.keys[role] and any(key.key not in listed for key in keys):
                effect = "so SDKs that use them are refused"
                yield f"{settings.name}: has lost all its {role} keys, {effect}"
