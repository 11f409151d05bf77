"""Checks plain tables against the model, and builds the Config.

Throughout, `where` is the place of a value as an error names it, such as `environments[0].url`.
`prefix` is the place of a table, ready for a setting's name to follow, such as `environments[0].`.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from edge.config.checks import check_config
from edge.config.model import Config, KeySettings, Settings
from edge.config.schema import Setting, settings_of
from edge.config.text import read_text
from edge.errors import ConfigError
from edge.spelling import nearest_name

SettingsT = TypeVar("SettingsT", bound=Settings)

_COMMENT = re.compile(r"(^|\s+)#.*")


class Builder:
    """Builds a Config from plain tables, taking relative paths to start at `folder`.

    It lists the files that it read secrets from in `secret_files`, so that they can be watched.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.secret_files: list[Path] = []

    def config(self, tables: Mapping[str, Any]) -> Config:
        config = self._build_table(Config, tables, prefix="")
        check_config(config)
        return _with_own_app_names(config)

    def _build_table(self, table_type: type[SettingsT], given: Any, prefix: str) -> SettingsT:
        if table_type is KeySettings and not isinstance(given, dict):
            # "k" is short for { key = "k" }.
            given = {"key": given}
        if not isinstance(given, dict):
            raise ConfigError(f"{prefix.rstrip('.')} must be a table")

        settings = settings_of(table_type)
        file_settings = _settings_by_file_name(settings)

        values = {}
        for name, value in given.items():
            where = prefix + name
            setting = settings.get(name) or file_settings.get(name)
            if setting is None:
                known_names = [*settings, *file_settings]
                raise ConfigError(f"{where} {_describe_unknown_name(name, known_names)}")
            if setting.attribute in values:
                raise ConfigError(
                    f"{prefix}{setting.name} and {setting.name}_file are both set; keep one"
                )

            if name in file_settings:
                value = self._read_secret_file(setting, value, where)
            values[setting.attribute] = self._build_value(setting, value, where)

        for setting in settings.values():
            if setting.required and setting.attribute not in values:
                raise ConfigError(
                    f"{prefix}{setting.name} is missing; it must be {setting.expectation}"
                )

        return table_type(**values)

    def _build_value(self, setting: Setting, value: Any, where: str) -> Any:
        if setting.table is None:
            converted = _convert(setting, value, where)
            return self._resolve_paths(setting, converted)

        if setting.container is None:
            return self._build_table(setting.table, value, f"{where}.")

        if setting.container is dict:
            if not isinstance(value, dict):
                raise ConfigError(f"{where} must be a table")
            tables_by_name = {}
            for name, item in value.items():
                # A line that is added at the end of a file lands in its last table.
                if not isinstance(item, dict) and (advice := _advice_on_place(name)):
                    raise ConfigError(f"{where}.{name} {advice}, or make it a table")
                tables_by_name[name] = self._build_table(setting.table, item, f"{where}.{name}.")
            return tables_by_name

        if not isinstance(value, list):
            raise ConfigError(f"{where} must be a list; write it as {_list_syntax(setting)}")
        tables = []
        for index, item in enumerate(value):
            tables.append(self._build_table(setting.table, item, f"{where}[{index}]."))
        return tuple(tables)

    def _resolve_paths(self, setting: Setting, value: Any) -> Any:
        if setting.is_code:
            if isinstance(value, dict):
                return {name: self._resolve_function(item) for name, item in value.items()}
            return tuple(self._resolve_function(item) for item in value)

        if setting.is_path and value:
            return str(self._folder / value)
        return value

    def _resolve_function(self, reference: str) -> str:
        """Resolve the path in "file.py:function". The other form, "module:function", has none."""
        if ".py:" in reference:
            return str(self._folder / reference)
        return reference

    def _read_secret_file(self, setting: Setting, file_name: Any, where: str) -> str | list[str]:
        if not isinstance(file_name, str):
            raise ConfigError(f"{where} must be a path")

        path = self._folder / file_name.strip()
        self.secret_files.append(path)
        try:
            text = read_text(path)
        except ConfigError as error:
            raise ConfigError(f"{where}: {error}") from None

        lines = [line.strip() for line in text.split("\n") if line.strip()]
        if setting.container is tuple:
            keys = [_COMMENT.sub("", line) for line in lines]
            return [key for key in keys if key]

        # A password may start with #, so a file's only line is a comment only if a space follows.
        if len(lines) > 1:
            lines = [line for line in lines if not line.startswith("#")]
        lines = [line for line in lines if line.split()[0] != "#"]
        if len(lines) != 1:
            raise ConfigError(
                f"{where}: {path} has {len(lines)} lines; it must hold the secret alone"
            )
        return lines[0]


def _with_own_app_names(config: Config) -> Config:
    """Where the app name says which flags an environment has, as at GitLab, it holds its own."""
    environments = []
    for settings in config.environments:
        if settings.dialect.chooses_by_app_name(settings.url) and not settings.app_name:
            settings = msgspec.structs.replace(settings, app_name=config.upstream.app_name)
        environments.append(settings)
    return msgspec.structs.replace(config, environments=tuple(environments))


def _settings_by_file_name(settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """The settings that a file can give, each under its second name, `<name>_file`."""
    found = {}
    for name, setting in settings.items():
        holds_secrets = setting.is_secret and setting.container is not dict
        holds_keys = setting.table is KeySettings
        if holds_secrets or holds_keys:
            found[f"{name}_file"] = setting
    return found


def _convert(setting: Setting, value: Any, where: str) -> Any:
    try:
        # Not strict, as a number that comes from a variable is text.
        return msgspec.convert(_strip_whitespace(value), setting.annotation, strict=False)
    except msgspec.ValidationError:
        # The message leaves the value out: it may be a secret in the wrong place.
        raise ConfigError(f"{where} must be {setting.expectation}") from None


def _strip_whitespace(value: Any) -> Any:
    if isinstance(value, list):
        return [_strip_whitespace(item) for item in value]
    if isinstance(value, str):
        return value.strip()
    return value


def _list_syntax(setting: Setting) -> str:
    if setting.table is KeySettings:
        return '["..."]'
    return setting.header


def _describe_unknown_name(name: str, known_names: list[str]) -> str:
    nearest = nearest_name(name, known_names, least_similarity=0)
    return _advice_on_place(name) or f"is not a setting; the nearest is {nearest}"


def _advice_on_place(name: str) -> str | None:
    for section in settings_of(Config).values():
        if section.table and name in settings_of(section.table):
            return f"is in the wrong place; move it under {section.header}"
    return None
