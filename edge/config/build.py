"""Checks plain tables against the model, and builds the Config."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from edge.config.checks import check
from edge.config.model import Config, KeySettings, Settings
from edge.config.schema import Setting, settings_of
from edge.config.text import read_text
from edge.errors import ConfigError

S = TypeVar("S", bound=Settings)


class Builder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.secret_files: list[Path] = []

    def config(self, tables: Mapping[str, Any]) -> Config:
        config = self._table(Config, tables, "")
        check(config)
        return config

    def _table(self, kind: type[S], given: Any, where: str) -> S:
        if kind is KeySettings and not isinstance(given, dict):
            given = {"key": given}
        if not isinstance(given, dict):
            raise ConfigError(f"{where.rstrip('.')} must be a table")
        known = settings_of(kind)
        from_file = {f"{name}_file": it for name, it in known.items() if _may_come_from_file(it)}
        values = {}
        for name, value in given.items():
            setting = known.get(name) or from_file.get(name)
            if setting is None:
                raise ConfigError(_unknown(name, [*known, *from_file], where))
            if setting.attribute in values:
                raise ConfigError(
                    f"{where}{setting.name} and {setting.name}_file are both set; keep one"
                )
            if name in from_file:
                value = self._secret_file(setting, value, where + name)
            values[setting.attribute] = self._value(setting, value, where + name)
        for setting in known.values():
            if setting.required and setting.attribute not in values:
                raise ConfigError(
                    f"{where}{setting.name} is missing; it must be {setting.expectation}"
                )
        return kind(**values)

    def _value(self, setting: Setting, value: Any, where: str) -> Any:
        if setting.table is None:
            return self._plain(setting, value, where)
        if setting.container is None:
            return self._table(setting.table, value, f"{where}.")
        if setting.container is dict and isinstance(value, dict):
            return {
                key: self._table(setting.table, item, f"{where}.{key}.")
                for key, item in value.items()
            }
        if setting.container is tuple and isinstance(value, list):
            return tuple(
                self._table(setting.table, item, f"{where}[{n}].") for n, item in enumerate(value)
            )
        if setting.container is tuple:
            form = '["..."]' if setting.table is KeySettings else f"[[{setting.name}]]"
            raise ConfigError(f"{where} must be a list; write it as {form}")
        raise ConfigError(f"{where} must be a table")

    def _plain(self, setting: Setting, value: Any, where: str) -> Any:
        try:
            # Not strict, as a number that comes from a variable is text.
            value = msgspec.convert(_trimmed(value), setting.annotation, strict=False)
        except msgspec.ValidationError:
            # The value is left out: it may be a secret in the wrong place.
            raise ConfigError(f"{where} must be {setting.expectation}") from None
        if setting.is_code:
            return (
                {key: self._code(it) for key, it in value.items()}
                if isinstance(value, dict)
                else tuple(map(self._code, value))
            )
        return str(self._folder / value) if setting.is_path and value else value

    def _code(self, reference: str) -> str:
        return str(self._folder / reference) if ".py:" in reference else reference

    def _secret_file(self, setting: Setting, name: Any, where: str) -> str | list[str]:
        if not isinstance(name, str):
            raise ConfigError(f"{where} must be a path")
        path = self._folder / name.strip()
        self.secret_files.append(path)
        try:
            lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
        except ConfigError as error:
            raise ConfigError(f"{where}: {error}") from None
        if setting.container is tuple:
            return lines
        if len(lines) != 1:
            raise ConfigError(
                f"{where}: {path} has {len(lines)} lines; it must hold the secret alone"
            )
        return lines[0]


def _may_come_from_file(setting: Setting) -> bool:
    return (setting.is_secret and setting.container is not dict) or setting.table is KeySettings


def _trimmed(value: Any) -> Any:
    if isinstance(value, list):
        return [_trimmed(item) for item in value]
    return value.strip() if isinstance(value, str) else value


def _unknown(name: str, known: list[str], where: str) -> str:
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)[0]
    homes = [
        f"[[{section}]]" if it.container else f"[{section}]"
        for section, it in settings_of(Config).items()
        if it.table and name in settings_of(it.table)
    ]
    if homes:
        return f"{where}{name} is in the wrong place; move it under {homes[0]}"
    return f"{where}{name} is not a setting; the nearest is {nearest}"
