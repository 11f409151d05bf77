"""Writes a Config as TOML, without its secrets."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import orjson

from edge.config.model import Config, Settings
from edge.config.schema import settings_of

Conceal: TypeAlias = Callable[[str], str]

_URL_CREDENTIALS = re.compile(r"^\w+://(?:[^/:]*:)?(.+)@")


def as_toml(config: Config, conceal: Conceal = lambda _: "***", *, defaults: bool = True) -> str:
    sections = []
    for name, setting in settings_of(Config).items():
        value = getattr(config, setting.attribute)
        for table in value if setting.container else (value,):
            if lines := list(_pairs(table, conceal, defaults)):
                sections.append(
                    "\n".join([f"[[{name}]]" if setting.container else f"[{name}]", *lines])
                )
    return "\n\n".join(sections)


def secrets_of(config: Config) -> list[str]:
    found: list[str] = []

    def collect(secret: str) -> str:
        password = _URL_CREDENTIALS.match(secret)
        found.append(password[1] if password else secret)
        return ""

    as_toml(config, collect)
    return found


def _pairs(table: Settings, conceal: Conceal, defaults: bool) -> Iterator[str]:
    settings = settings_of(type(table))
    plain = type(table)(**{it.attribute: None for it in settings.values() if it.required})
    for name, setting in settings.items():
        value = getattr(table, setting.attribute)
        if value not in (None, (), {}) and (defaults or value != getattr(plain, setting.attribute)):
            yield f"{name} = {_value(value, conceal, setting.is_secret)}"


def _value(value: Any, conceal: Conceal, secret: bool) -> str:
    if isinstance(value, Settings):
        pairs = list(_pairs(value, conceal, defaults=False))
        if len(pairs) == 1 and pairs[0].startswith("key = "):
            return pairs[0].removeprefix("key = ")
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(_value(item, conceal, secret) for item in value) + "]"
    if isinstance(value, dict):
        items = (
            f"{_value(key, conceal, False)} = {_value(it, conceal, secret)}"
            for key, it in value.items()
        )
        return "{ " + ", ".join(items) + " }"
    if isinstance(value, str):
        value = (
            conceal(value)
            if secret or _URL_CREDENTIALS.match(value)
            else value.replace("${", "$${")
        )
    return orjson.dumps(value).decode()


def as_portable_toml(config: Config, variables: Mapping[str, str]) -> str:
    """A config file that does the same, with each secret left to a variable."""
    names = {value: name for name, value in variables.items()}
    notes: list[str] = []

    def refer(secret: str) -> str:
        if secret not in names:
            holder = next((name for name, value in variables.items() if secret in value), "SECRET")
            # Numbered in the order of the list that they came in.
            number = next(
                (
                    n
                    for n, entry in enumerate(variables.get(holder, "").split(","), 1)
                    if secret in entry
                ),
                1,
            )
            while f"{holder}_{number}" in names.values():
                number += 1
            names[secret] = f"{holder}_{number}"
            notes.append(
                f"# Set {names[secret]} to the secret alone, from {holder if holder in variables else 'your settings'}."
            )
        return f"${{{names[secret]}}}"

    text = as_toml(config, refer, defaults=False)
    return "\n".join([*notes, text])
