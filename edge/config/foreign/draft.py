"""The config's tables, while a replaced tool's variables are being turned into them."""

from collections.abc import Iterable, Mapping
from typing import Any

from edge.config.foreign.values import parse_bool
from edge.errors import ConfigError


class Draft:
    """A config in the making: the variables that were given, and the plain tables made so far."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        # Stripped, and without the empty ones.
        self.variables = variables

        self.sections: dict[str, dict[str, Any]] = {}
        self.environments: dict[str, dict[str, Any]] = {}
        self.every_environment: dict[str, Any] = {}

        # The variable that is being applied, and the environment in its name, if it has one.
        self.current_variable = ""
        self.current_environment = ""
        # So that an error about a setting can name the variable that the user wrote.
        self.variables_by_setting: dict[str, str] = {}

    def section(self, name: str) -> dict[str, Any]:
        return self.sections.setdefault(name, {})

    def set(self, path: str, value: object) -> None:
        """Set the setting at `<table>.<name>`, such as `server.port`.

        The table is a section of the config, `every_environment`, or `this_environment`, which is
        the one in the current variable's name.
        """
        table_name, name = path.split(".")
        if table_name == "this_environment":
            table = self.environments[self.current_environment]
        elif table_name == "every_environment":
            table = self.every_environment
        else:
            table = self.section(table_name)

        table[name] = value
        self.variables_by_setting[name] = self.current_variable

    def disable_routes(self, routes: Iterable[str]) -> None:
        disabled = self.section("server").setdefault("disabled_routes", [])
        disabled.extend(routes)

    def require(self, name: str) -> str:
        """The value of a variable that must be set."""
        if name not in self.variables:
            raise ConfigError(f"{name} is needed, and is not set")
        return self.variables[name]

    def is_on(self, name: str) -> bool:
        """Whether a variable is set to true."""
        if name not in self.variables:
            return False
        try:
            return parse_bool(self.variables[name])
        except ValueError as error:
            raise ConfigError(f"{name} {error}") from None

    def as_tables(self) -> dict[str, Any]:
        """The tables, as they would be in a config file."""
        environments = []
        for name, own_settings in self.environments.items():
            environments.append({"name": name} | self.every_environment | own_settings)
        return {**self.sections, "environments": environments}
