"""Reads the config file."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from edge.config.build import Builder
from edge.config.model import Config
from edge.config.text import read_text
from edge.errors import ConfigError

_REFERENCE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")


@dataclass(frozen=True)
class LoadedConfig:
    config: Config
    files: tuple[Path, ...] = ()
    """The files that it came from, secrets included."""
    warnings: tuple[str, ...] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    """The variables that it may have drawn on."""

    def on_host(self, host: str) -> "LoadedConfig":
        server = structs.replace(self.config.server, host=host)
        return replace(self, config=structs.replace(self.config, server=server))


def load(path: Path, variables: Mapping[str, str]) -> LoadedConfig:
    text = read_text(path)
    builder = Builder(path.absolute().parent)
    try:
        tables = _expanded(tomllib.loads(text), variables, "")
        used = {
            name: variables[name].strip()
            for _, name in _REFERENCE.findall(text)
            if name in variables
        }
        return LoadedConfig(builder.config(tables), (path, *builder.secret_files), variables=used)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path}: is not valid TOML: {error}{_hint(text)}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _expanded(value: Any, variables: Mapping[str, str], where: str) -> Any:
    def substitute(found: re.Match[str]) -> str:
        escaped, name = found.groups()
        if escaped:
            return f"${{{name}}}"
        if name not in variables:
            raise ConfigError(f"{where.lstrip('.')} uses ${{{name}}}, which is not set; export it")
        return variables[name]

    if isinstance(value, dict):
        return {key: _expanded(item, variables, f"{where}.{key}") for key, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, variables, f"{where}[{n}]") for n, item in enumerate(value)]
    return _REFERENCE.sub(substitute, value) if isinstance(value, str) else value


def _hint(text: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", text):
        return '. It has curly quotes; use straight ones (")'
    if "\xa0" in text:
        return ". It has non-breaking spaces; use plain ones"
    if re.search(r'=\s*"[^"\n]*\\', text):
        return ". Put a path that has backslashes in 'single quotes'"
    return ""
