"""Checks the settings by which one environment names another, and those for changing vendor."""

from collections.abc import Mapping

from edge.config.model import Config, EnvironmentSettings
from edge.errors import ConfigError


def check_links(config: Config) -> None:
    by_name = {environment.name: environment for environment in config.environments}

    for index, environment in enumerate(config.environments):
        where = f"environments[{index}]"
        _check_borrowing(where, environment, by_name)

        if environment.compare_with is not None:
            _check_other(f"{where}.compare_with", environment.compare_with, environment, by_name)
        elif environment.compare_share is not None:
            raise ConfigError(f"{where}.compare_share needs compare_with; set that too")

        if environment.toggles_like_unleash and environment.vendor == "unleash":
            raise ConfigError(
                f"{where}.toggles_like_unleash is for other vendors' flags; remove it here"
            )


def _check_borrowing(
    where: str, environment: EnvironmentSettings, by_name: Mapping[str, EnvironmentSettings]
) -> None:
    borrow = environment.borrow
    if borrow is None:
        return

    _check_other(f"{where}.borrow.from", borrow.lender, environment, by_name)
    if not borrow.flags and not borrow.prefixes:
        raise ConfigError(f"{where}.borrow names no flag; add flags or prefixes, or remove it")

    lender = by_name[borrow.lender]
    if lender.secure_mode and not environment.secure_mode:
        raise ConfigError(
            f"{where} needs secure_mode, as {lender.name!r} has it and its flags are borrowed"
        )
    if lender.borrow is not None:
        raise ConfigError(
            f"{where}.borrow.from: {borrow.lender!r} borrows flags itself; "
            "an environment may borrow or lend, but not both"
        )


def _check_other(
    where: str,
    name: str,
    environment: EnvironmentSettings,
    by_name: Mapping[str, EnvironmentSettings],
) -> None:
    others = [other for other in by_name if other != environment.name]
    if name not in others:
        choices = ", ".join(others) or "there is none yet"
        raise ConfigError(f"{where}: {name!r} must be another environment's name ({choices})")
