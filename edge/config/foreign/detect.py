"""Tells from the variables which tool's place Flag Edge is taking, for `--from-env`."""

from collections.abc import Mapping

from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.foreign.ld_relay import RELAY
from edge.config.foreign.unleash_proxy import PROXY
from edge.config.toml import LoadedConfig
from edge.errors import ConfigError

# A tool is recognised by any variable whose name starts with one of these.
_IDENTIFYING_PREFIXES = (
    (PROXY, ("UNLEASH_URL", "UNLEASH_API_TOKEN")),
    (RELAY, ("LD_ENV_", "AUTO_CONFIG_KEY", "FILE_DATA_SOURCE")),
    (CONFIGCAT_PROXY, ("CONFIGCAT_SDKS", "CONFIGCAT_PROFILE_KEY")),
)


def from_variables(variables: Mapping[str, str]) -> LoadedConfig:
    tools = []
    for tool, prefixes in _IDENTIFYING_PREFIXES:
        if any(name.startswith(prefixes) for name in variables):
            tools.append(tool)

    if not tools:
        raise ConfigError(
            "--from-env needs UNLEASH_URL, LD_ENV_<name> or CONFIGCAT_SDKS; "
            "for Unleash Edge, run `flag-edge edge`"
        )
    if len(tools) > 1:
        titles = " and of ".join(tool.title for tool in tools)
        raise ConfigError(f"there are variables of {titles}; to serve both, use a config file")

    return tools[0].load(variables)
