"""A tool's settings as a table: what each becomes here, or why it cannot."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from edge.config.build import Builder
from edge.config.toml import LoadedConfig
from edge.errors import ConfigError

Apply: TypeAlias = Callable[["Draft", str], None]

EVERYWHERE = ["0.0.0.0/0", "::/0"]
ROUTES_THAT_SHOW_DISABLED_FLAGS = [
    "/api/*/all",
    "/proxy/all",
    "/ofrep/*",
    "*/evalx/*",
    "/sse/*",
    "/api/*eval*",
    "/api/*keys",
]
METRICS_ROUTES = ["/metrics", "/internal-backstage/metrics", "/proxy/internal-backstage/prometheus"]

_TRUE, _FALSE = ("true", "1", "yes", "on", "t", "y"), ("false", "0", "no", "off", "f", "n")


@dataclass(frozen=True)
class Option:
    """`names` are variables, split by spaces. `<name>` stands for an environment, and `*` for anything."""

    names: str
    status: Literal["same", "different", "missing"]
    note: str = ""
    apply: Apply | None = None
    """A setting that is not missing and has none of these is read by the tool's own `finish`."""
    stops: bool = False
    """Going on without it would lose data or protection."""


def same(names: str, apply: Apply | None = None, note: str = "") -> Option:
    return Option(names, "same", note, apply)


def different(names: str, note: str, apply: Apply | None = None) -> Option:
    return Option(names, "different", note, apply)


def missing(names: str, note: str, *, stops: bool = False) -> Option:
    return Option(names, "missing", note, stops=stops)


@dataclass
class Draft:
    """The config's tables, as they fill up."""

    given: Mapping[str, str]
    tables: dict[str, dict[str, Any]]
    """`each` holds what goes into every environment."""
    environments: dict[str, dict[str, Any]] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    variable: str = ""
    environment: str = ""
    """These two describe the setting that is being applied."""

    def set(self, path: str, value: object) -> None:
        section, name = path.split(".")
        table = (
            self.environments[self.environment]
            if section == "own"
            else self.tables.setdefault(section, {})
        )
        table[name] = value
        self.origins[name] = self.variable

    def disable(self, routes: Iterable[str]) -> None:
        self.tables["server"].setdefault("disabled_routes", []).extend(routes)

    def need(self, name: str) -> str:
        if name not in self.given:
            raise ConfigError(f"{name} is needed, and is not set")
        return self.given[name]

    def is_on(self, name: str, default: bool = False) -> bool:
        try:
            return switch(self.given[name]) if name in self.given else default
        except ValueError as error:
            raise ConfigError(f"{name} {error}") from None


def to(path: str, convert: Callable[[str], object] = str) -> Apply:
    return lambda draft, text: draft.set(path, convert(text))


def disabling(*routes: str, when: bool) -> Apply:
    return lambda draft, text: draft.disable(routes if switch(text) == when else ())


def switch(text: str) -> bool:
    if text.lower() not in (*_TRUE, *_FALSE):
        raise ValueError("must be true or false")
    return text.lower() in _TRUE


def listed(text: str) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, text.split(",")))))


def log_level(text: str) -> str:
    level = text.lower()
    return {
        "trace": "debug",
        "warn": "warning",
        "fatal": "error",
        "none": "error",
        "off": "error",
    }.get(level, level)


@dataclass(frozen=True)
class Tool:
    title: str
    mimic: str
    port: int
    options: tuple[Option, ...]
    find_environments: Callable[[Draft], None]
    finish: Callable[[Draft], None] = lambda _: None
    spell: Callable[[str], str] = str
    """How an environment's name is written in a variable's."""

    def load(self, variables: Mapping[str, str]) -> LoadedConfig:
        given = {name: value.strip() for name, value in variables.items() if value.strip()}
        draft = Draft(given, {"server": {"port": self.port, "mimic": self.mimic}})
        try:
            self.find_environments(draft)
            warnings = self._apply(draft)
            self.finish(draft)
            each = draft.tables.pop("each", {})
            environments = [
                {"name": name, **each, **own} for name, own in draft.environments.items()
            ]
            config = Builder(Path.cwd()).config({**draft.tables, "environments": environments})
        except ConfigError as error:
            setting = re.match(r"\S+?\.(\w+)", str(error))
            origin = draft.origins.get(setting[1]) if setting else None
            raise ConfigError(
                f"as {self.title}: {error}" + (f" (it comes from {origin})" if origin else "")
            ) from None
        return LoadedConfig(
            config,
            warnings=tuple(warnings),
            variables={name: given[name] for name in self._known(draft)},
        )

    def _known(self, draft: Draft) -> dict[str, tuple[Option, str]]:
        """Each variable that is set, with the first option that names it, and its environment."""
        found: dict[str, tuple[Option, str]] = {}
        for option in self.options:
            for name in option.names.split():
                for environment in draft.environments if "<name>" in name else ("",):
                    pattern = re.escape(name.replace("<name>", self.spell(environment))).replace(
                        r"\*", ".*"
                    )
                    for variable in filter(re.compile(pattern).fullmatch, draft.given):
                        found.setdefault(variable, (option, environment))
        return found

    def _apply(self, draft: Draft) -> list[str]:
        warnings = []
        for variable, (option, environment) in self._known(draft).items():
            draft.variable, draft.environment = variable, environment
            text = draft.given[draft.variable]
            if option.status == "missing" and text.lower() != "false":
                if option.stops:
                    raise ConfigError(
                        f"{draft.variable} is not supported, and going on without it is not safe. {option.note}"
                    )
                warnings.append(
                    f"{draft.variable} is not supported, and has no effect. {option.note}"
                )
            elif option.apply:
                try:
                    option.apply(draft, text)
                except ValueError as error:
                    raise ConfigError(f"{draft.variable} {error}") from None
        return warnings


def redis_url(address: str, port: str | None, *, secure: bool) -> str:
    """From a host or a URL, and the settings that apply to either."""
    scheme, _, rest = address.rpartition("://")
    place, slash, database = rest.partition("/")
    # Kubernetes sets REDIS_PORT to tcp://host:port for a service named redis, which is not meant for us.
    if port and not port.startswith("tcp://"):
        place = f"{re.sub(r':[0-9]+$', '', place)}:{port}"
    return f"{'rediss' if secure else scheme or 'redis'}://{place}{slash}{database}"


def check_tls_version(draft: Draft, text: str) -> None:
    if text not in ("1.0", "1.1", "1.2"):
        raise ValueError("can be at most 1.2, which is the lowest that Flag Edge accepts")
