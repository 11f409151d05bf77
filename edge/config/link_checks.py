"""Checks the settings by which one environment names another, and those for changing vendor."""

from collections.abc import Mapping

from edge.config.model import Config, EnvironmentSettings
from edge.errors import ConfigError


def check_links(config: Config) -> None:
    by_name = {environment.name: environment for environment in config.environments}

    for index, environment in enumerate(config.environments):
        where = f"environments[{index}]"
        others = {name: other for name, other in by_name.items() if name != environment.name}
        _check_borrowing(where, environment, others)

        if environment.compare_with is not None:
            _check_other(f"{where}.compare_with", environment.compare_with, others)
        elif environment.compare_share is not None:
            raise ConfigError(f"{where}.compare_share needs compare_with; set that too")

        if environment.toggles_like_unleash and environment.vendor == "unleash":
            raise ConfigError(
                f"{where}.toggles_like_unleash is for other vendors' flags; remove it here"
            )


def _check_borrowing(
    where: str, environment: EnvironmentSettings, others: Mapping[str, EnvironmentSettings]
) -> None:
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
