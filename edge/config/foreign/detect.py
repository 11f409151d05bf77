"""Tells which tool's place Flag Edge is taking: from the variables, or from a file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from edge.config import toml
from edge.config.foreign import configcat_proxy_file, ld_relay_file, unleash_edge
from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.foreign.ld_relay import RELAY
from edge.config.foreign.table import Tool
from edge.config.foreign.unleash_proxy import PROXY
from edge.config.text import read_text
from edge.config.toml import LoadedConfig
from edge.errors import ConfigError

USUAL_FILES = (
    Path("/etc/flag-edge/config.toml"),
    Path("/ldr/ld-relay.conf"),
    Path("/etc/ld-relay.conf"),
    Path("/etc/configcat/proxy/options.yml"),
)

_OWN_FORMAT = re.compile(r"""^\s*(\[\[\s*["']?environments|environments\s*=)""", re.MULTILINE)
_RELAY_HEADING = re.compile(
    rf"^\s*\[\s*({'|'.join(ld_relay_file.SECTIONS)})\b", re.MULTILINE | re.IGNORECASE
)
_CONFIGCAT_KEY = re.compile(r"^(sdks|profile|http):", re.MULTILINE)

# A tool is recognised by any variable whose name starts with one of these.
_IDENTIFYING_PREFIXES = (
    (PROXY, ("UNLEASH_URL", "UNLEASH_API_TOKEN")),
    (RELAY, ("LD_ENV_", "AUTO_CONFIG_KEY", "FILE_DATA_SOURCE")),
    (CONFIGCAT_PROXY, ("CONFIGCAT_SDKS", "CONFIGCAT_PROFILE_KEY")),
)


def from_variables(variables: Mapping[str, str]) -> LoadedConfig:
    tool = _tool_of(variables)
    if tool is None:
        raise ConfigError(
            "--from-env needs UNLEASH_URL, LD_ENV_<name> or CONFIGCAT_SDKS; "
            "for Unleash Edge, run `flag-edge edge`"
        )
    return tool.load(variables)


def from_variables_of_any_tool(variables: Mapping[str, str]) -> LoadedConfig:
    """Also takes Unleash Edge's variables, for when nothing says where the settings are."""
    tool = _tool_of(variables)
    if tool is None and variables.get("UPSTREAM_URL"):
        tool = unleash_edge.EDGE
    if tool is None and variables.get("BOOTSTRAP_FILE"):
        tool = unleash_edge.OFFLINE

    if tool is None:
        files = ", ".join(map(str, USUAL_FILES))
        raise ConfigError(
            f"there are no settings. Give --config FILE; or put a file at one of {files}; or set "
            "UPSTREAM_URL, UNLEASH_URL, LD_ENV_<name> or CONFIGCAT_SDKS"
        )
    return tool.load(variables)


def from_file(path: Path, variables: Mapping[str, str]) -> LoadedConfig:
    """Reads Flag Edge's own file, Relay's or ConfigCat's. Its text says which, or else its name."""
    text = read_text(path)
    suffix = path.suffix.lower()
    if _OWN_FORMAT.search(text):
        return toml.load_text(path, text, variables)
    if _RELAY_HEADING.search(text) or suffix == ".conf":
        return RELAY.load(variables, ld_relay_file.read(path, text, variables))
    if _CONFIGCAT_KEY.search(text) or suffix in (".yml", ".yaml"):
        return CONFIGCAT_PROXY.load(variables, configcat_proxy_file.read(path, text))
    return toml.load_text(path, text, variables)


def usual_file() -> Path | None:
    """The first that exists, of the files that Flag Edge's image and the replaced ones read."""
    for path in USUAL_FILES:
        if os.path.lexists(path):
            return path
    return None


def _tool_of(variables: Mapping[str, str]) -> Tool | None:
    names = [name for name, value in variables.items() if value.strip()]
    tools = []
    for tool, prefixes in _IDENTIFYING_PREFIXES:
        if any(name.startswith(prefixes) for name in names):
            tools.append(tool)

    if len(tools) > 1:
        titles = " and of ".join(tool.title for tool in tools)
        raise ConfigError(f"there are variables of {titles}; to serve both, use a config file")
    return tools[0] if tools else None
