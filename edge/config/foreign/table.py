"""A replaced tool's settings as a table: what each becomes here, or why it cannot.

A row of the table is an Option, made by `same`, `different` or `missing`. For example,

    same("PORT", copy_to("server.port"))

says that PORT works as it does in that tool, and that its value goes to `server.port`.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from edge.config.build import Builder
from edge.config.foreign.draft import Draft
from edge.config.foreign.values import parse_bool
from edge.config.toml import LoadedConfig
from edge.errors import ConfigError

Apply: TypeAlias = Callable[[Draft, str], None]
"""Puts a variable's value into the draft. A bad value raises ValueError, as in `values`."""

ALL_NETWORKS = ["0.0.0.0/0", "::/0"]
ROUTES_THAT_SHOW_DISABLED_FLAGS = [
    "/api/*/all",
    "/proxy/all",
    "/ofrep/*",
    "*/evalx/*",
    "/sse/*",
    "/api/*eval*",
    "/api/*keys",
]
METRICS_ROUTES = [
    "/metrics",
    "/internal-backstage/metrics",
    "/proxy/internal-backstage/prometheus",
]

# The builder's errors begin with a place, such as "server.port" or "environments[0].url".
_SETTING_IN_ERROR = re.compile(r"\S+?\.(?P<name>\w+)")


@dataclass(frozen=True)
class Option:
    """A row of a tool's table: one or more variables, and what Flag Edge does with them."""

    names: str
    """Variables, separated by spaces. `<name>` stands for an environment, and `*` for anything."""
    status: Literal["same", "different", "missing"]
    note: str = ""
    """Shown in the migration guide, in `--help`, and in the message about a missing option."""
    apply: Apply | None = None
    """Without one, a supported variable is left to the tool's `find_environments` or `finish`."""
    stops: bool = False
    """Whether to refuse to start, as going on without it would lose data or protection."""


def same(names: str, apply: Apply | None = None, note: str = "") -> Option:
    """Variables that work here as they do in the tool."""
    return Option(names, status="same", note=note, apply=apply)


def different(names: str, note: str, apply: Apply | None = None) -> Option:
    """Variables that work here, with the difference that `note` gives."""
    return Option(names, status="different", note=note, apply=apply)


def missing(names: str, note: str, *, stops: bool = False) -> Option:
    """Variables that are not supported. Setting one logs a warning, or `stops` the start."""
    return Option(names, status="missing", note=note, stops=stops)


def copy_to(path: str, convert: Callable[[str], object] = str) -> Apply:
    """Copy the variable's value to a setting. `Draft.set` says what a path is."""

    def apply(draft: Draft, text: str) -> None:
        draft.set(path, convert(text))

    return apply


def disable_routes(*routes: str, when: bool) -> Apply:
    """Disable the routes if the variable, read as true or false, equals `when`."""

    def apply(draft: Draft, text: str) -> None:
        if parse_bool(text) == when:
            draft.disable_routes(routes)

    return apply


def check_tls_version(draft: Draft, text: str) -> None:
    if text not in ("1.0", "1.1", "1.2"):
        raise ValueError("can be at most 1.2, which is the lowest that Flag Edge accepts")


@dataclass(frozen=True)
class _Match:
    """The option that covers a variable, and the environment in the variable's name, if any."""

    option: Option
    environment: str


@dataclass(frozen=True, kw_only=True)
class Tool:
    """A tool that Flag Edge replaces, and how its variables become a Config."""

    title: str
    """Its name in messages."""
    mimic: str
    """Its value of `server.mimic`."""
    default_port: int
    options: tuple[Option, ...]
    """They are applied in order, and a variable belongs to the first that names it."""
    find_environments: Callable[[Draft], None]
    """Runs before the options, to add the environments and the tool's defaults to the draft."""
    finish: Callable[[Draft], None]
    """Runs after the options, for the settings that depend on several variables."""
    spell_environment: Callable[[str], str] = str
    """Gives an environment's name as it is written within a variable's name."""

    def load(self, variables: Mapping[str, str]) -> LoadedConfig:
        draft = Draft(_without_blanks(variables))
        draft.sections["server"] = {"port": self.default_port, "mimic": self.mimic}

        try:
            self.find_environments(draft)
            matches = self._match_variables(draft)
            warnings = _apply_options(draft, matches)
            self.finish(draft)
            config = Builder(Path.cwd()).config(draft.as_tables())
        except ConfigError as error:
            message = _with_source_variable(str(error), draft)
            raise ConfigError(f"as {self.title}: {message}") from None

        used_variables = {name: draft.variables[name] for name in matches}
        return LoadedConfig(config, warnings=tuple(warnings), variables=used_variables)

    def _match_variables(self, draft: Draft) -> dict[str, _Match]:
        """Each of the tool's variables that is set, in the order of the options."""
        matches: dict[str, _Match] = {}
        for option in self.options:
            for name in option.names.split():
                for environment, pattern in self._patterns_by_environment(name, draft).items():
                    for variable in draft.variables:
                        if variable not in matches and pattern.fullmatch(variable):
                            matches[variable] = _Match(option, environment)
        return matches

    def _patterns_by_environment(self, name: str, draft: Draft) -> dict[str, re.Pattern[str]]:
        """What one of an option's names matches. If it has no `<name>`, the environment is ""."""
        if "<name>" not in name:
            return {"": _compile_wildcards(name)}

        patterns = {}
        for environment in draft.environments:
            full_name = name.replace("<name>", self.spell_environment(environment))
            patterns[environment] = _compile_wildcards(full_name)
        return patterns


def _without_blanks(variables: Mapping[str, str]) -> dict[str, str]:
    """The values stripped of whitespace. A variable that is then empty counts as not set."""
    stripped = {}
    for name, value in variables.items():
        if value.strip():
            stripped[name] = value.strip()
    return stripped


def _compile_wildcards(name: str) -> re.Pattern[str]:
    return re.compile(re.escape(name).replace(r"\*", ".*"))


def _apply_options(draft: Draft, matches: Mapping[str, _Match]) -> list[str]:
    """Put each variable into the draft, and return warnings about those that are not supported."""
    warnings = []
    for variable, match in matches.items():
        draft.current_variable = variable
        draft.current_environment = match.environment
        option = match.option
        text = draft.variables[variable]

        # Switching off what Flag Edge lacks needs no warning.
        if option.status == "missing" and text.lower() != "false":
            if option.stops:
                raise ConfigError(
                    f"{variable} is not supported, and going on without it is not safe. "
                    f"{option.note}"
                )
            warnings.append(f"{variable} is not supported, and has no effect. {option.note}")
        elif option.apply:
            try:
                option.apply(draft, text)
            except ValueError as error:
                raise ConfigError(f"{variable} {error}") from None

    return warnings


def _with_source_variable(message: str, draft: Draft) -> str:
    """Add to an error about a setting the variable that the setting came from, if it is known."""
    setting = _SETTING_IN_ERROR.match(message)
    if not setting:
        return message

    variable = draft.variables_by_setting.get(setting["name"])
    if not variable:
        return message
    return f"{message} (it comes from {variable})"
