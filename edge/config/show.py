"""Writes a Config as TOML, without its secrets."""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import orjson

from edge.config.model import Config, Settings
from edge.config.schema import settings_of

Conceal: TypeAlias = Callable[[str], str]
"""Takes a secret, or a URL that has one in it, and gives the text to print in its place."""

# The secret is the password, or the user where there is no password.
_URL_WITH_CREDENTIALS = re.compile(r"^\w+://(?:[^/:]*:)?(?P<secret>.+)@")


def _mask(secret: str) -> str:
    return "***"


def as_toml(config: Config, conceal: Conceal = _mask, *, defaults: bool = True) -> str:
    """The config as a file. `defaults` says whether to print settings that have their default."""
    blocks = []
    for section in settings_of(Config).values():
        tables = getattr(config, section.attribute)
        if not section.container:
            tables = [tables]

        for table in tables:
            lines = _format_settings(table, conceal, defaults=defaults)
            if lines:
                blocks.append(section.header + "\n" + "\n".join(lines))

    return "\n\n".join(blocks)


def secrets_of(config: Config) -> list[str]:
    """Every secret in the config. They are found by printing it, so the two cannot disagree."""
    secrets: list[str] = []

    def collect(value: str) -> str:
        credentials = _URL_WITH_CREDENTIALS.match(value)
        if credentials:
            secrets.append(credentials["secret"])
        else:
            secrets.append(value)
        return ""

    as_toml(config, collect)
    return secrets


def as_portable_toml(config: Config, variables: Mapping[str, str]) -> str:
    """A config file that does the same, with each secret left to a variable.

    A secret that is the whole of one of `variables` refers to that. Any other needs a new
    variable, and a comment at the top of the file asks for it.
    """
    names_by_secret = {value: name for name, value in variables.items()}
    lines: list[str] = []

    def refer_to_variable(secret: str) -> str:
        if secret not in names_by_secret:
            source = _variable_containing(secret, variables)
            number = _position_in_list(secret, variables.get(source, ""))
            while f"{source}_{number}" in names_by_secret.values():
                number += 1
            name = f"{source}_{number}"
            names_by_secret[secret] = name

            if source not in variables:
                source = "your settings"
            lines.append(f"# Set {name} to the secret alone, from {source}.")

        return "${" + names_by_secret[secret] + "}"

    text = as_toml(config, refer_to_variable, defaults=False)
    lines.append(text)
    return "\n".join(lines)


def _variable_containing(secret: str, variables: Mapping[str, str]) -> str:
    """The name of the first variable that has the secret in it, or else a stand-in name."""
    for name, value in variables.items():
        if secret in value:
            return name
    return "SECRET"


def _position_in_list(secret: str, comma_separated: str) -> int:
    for position, entry in enumerate(comma_separated.split(","), start=1):
        if secret in entry:
            return position
    return 1


def _format_settings(table: Settings, conceal: Conceal, *, defaults: bool) -> list[str]:
    """`name = value` for each setting of the table that is not empty."""
    default_table = _default_table(type(table))

    pairs = []
    for name, setting in settings_of(type(table)).items():
        value = getattr(table, setting.attribute)
        if value in (None, (), {}):
            continue
        if not defaults and value == getattr(default_table, setting.attribute):
            continue

        text = _format_value(value, conceal, is_secret=setting.is_secret)
        pairs.append(f"{name} = {text}")
    return pairs


def _default_table(table_type: type[Settings]) -> Settings:
    """A table of defaults, with None for the required settings, which have no default."""
    required: dict[str, None] = {}
    for setting in settings_of(table_type).values():
        if setting.required:
            required[setting.attribute] = None
    return table_type(**required)


def _format_value(value: Any, conceal: Conceal, *, is_secret: bool) -> str:
    if isinstance(value, Settings):
        pairs = _format_settings(value, conceal, defaults=False)
        if len(pairs) == 1 and pairs[0].startswith("key = "):
            # "k" is short for { key = "k" }.
            return pairs[0].removeprefix("key = ")
        return _inline_table(pairs)

    if isinstance(value, tuple | list):
        items = [_format_value(item, conceal, is_secret=is_secret) for item in value]
        return "[" + ", ".join(items) + "]"

    if isinstance(value, dict):
        pairs = []
        for name, item in value.items():
            name_text = _format_value(name, conceal, is_secret=False)
            item_text = _format_value(item, conceal, is_secret=is_secret)
            pairs.append(f"{name_text} = {item_text}")
        return _inline_table(pairs)

    if isinstance(value, str):
        if is_secret or _URL_WITH_CREDENTIALS.match(value):
            value = conceal(value)
        else:
            # Unescaped, it would be read back as a reference to a variable.
            value = value.replace("${", "$${")

    # TOML reads text, numbers and booleans as JSON writes them.
    return orjson.dumps(value).decode()


def _inline_table(pairs: list[str]) -> str:
    return "{ " + ", ".join(pairs) + " }"
