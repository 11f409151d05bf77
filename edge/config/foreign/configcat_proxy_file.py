"""The YAML file of ConfigCat's Proxy, as the variables that would say the same.

A variable's name is its path in the file: `http: {port: 1}` is CONFIGCAT_HTTP_PORT.
"""

from pathlib import Path

from edge.config.foreign.configcat_proxy import spell_environment
from edge.config.foreign.draft import ToolFile
from edge.engine.json_text import encode
from edge.engine.types import Json
from edge.errors import ConfigError

_PREFIX = "CONFIGCAT"
# Each of these options is one variable, which holds the whole object as JSON.
_WHOLE_OBJECTS = ("headers", "auth_headers", "default_user_attributes")
_OTHER_SPELLINGS = {"heart_beat_interval": "HEARTBEAT_INTERVAL"}


def read(path: Path, text: str) -> ToolFile:
    # The import is here so that only those who have a YAML file spend memory on its parser.
    from edge.config import yaml_text

    try:
        options, repeated_keys = yaml_text.parse(text)
    except ValueError as error:
        raise ConfigError(f"{path}: is not valid YAML: {error}") from None
    if repeated_keys:
        raise ConfigError(f"{path}: {repeated_keys[0]!r} is there twice; keep one")

    options = _mapping(options, path, "the file")
    sdks = _mapping(options.pop("sdks", None), path, "sdks")
    file = ToolFile(path)
    _add_all(options, file, variable=_PREFIX, place="")

    sdk_keys_by_id = {}
    for sdk_id, given in sdks.items():
        sdk = _mapping(given, path, f"sdks.{sdk_id}")
        sdk_keys_by_id[sdk_id] = _as_text(sdk.pop("key", None)) or None
        variable = f"{_PREFIX}_{spell_environment(sdk_id)}"
        _add_all(sdk, file, variable=variable, place=f"sdks.{sdk_id}.")
    file.add(f"{_PREFIX}_SDKS", _as_text(sdk_keys_by_id), place="sdks")
    return file


def _mapping(value: Json, path: Path, place: str) -> dict[str, Json]:
    """Gives a copy, as a YAML alias lets several places share one mapping."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise ConfigError(f"{path}: {place} must be a mapping, of lines such as name: value")
    return dict(value)


def _add_all(options: dict[str, Json], file: ToolFile, *, variable: str, place: str) -> None:
    for name, value in options.items():
        own_variable = f"{variable}_{_OTHER_SPELLINGS.get(name, name.upper())}"
        if isinstance(value, dict) and name not in _WHOLE_OBJECTS:
            _add_all(value, file, variable=own_variable, place=f"{place}{name}.")
        else:
            file.add(own_variable, _as_text(value), place=place + name)


def _as_text(value: Json) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if type(value) is int:
        return str(value)
    try:
        return encode(value).decode()
    except TypeError:
        # JSON cannot hold some values, such as a huge number. Whoever reads the variable will
        # refuse it by name.
        return str(value)
