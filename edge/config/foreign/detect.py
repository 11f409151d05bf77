"""Tells from the variables which tool's place Flag Edge is taking."""

from collections.abc import Mapping

from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.foreign.ld_relay import RELAY
from edge.config.foreign.unleash_proxy import PROXY
from edge.config.toml import LoadedConfig
from edge.errors import ConfigError

_SIGNS = (
    (PROXY, ("UNLEASH_URL", "UNLEASH_API_TOKEN")),
    (RELAY, ("LD_ENV_", "AUTO_CONFIG_KEY", "FILE_DATA_SOURCE")),
    (CONFIGCAT_PROXY, ("CONFIGCAT_SDKS", "CONFIGCAT_PROFILE_KEY")),
)


def from_variables(variables: Mapping[str, str]) -> LoadedConfig:
    tools = [tool for tool, signs in _SIGNS if any(name.startswith(signs) for name in variables)]
    if not tools:
        raise ConfigError(
            "--from-env needs UNLEASH_URL, LD_ENV_<name> or CONFIGCAT_SDKS; for Unleash Edge, run `flag-edge edge`"
        )
    if len(tools) > 1:
        raise ConfigError(
            f"there are variables of {' and of '.join(it.title for it in tools)}; to serve both, use a config file"
        )
    return tools[0].load(variables)
