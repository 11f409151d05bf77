"""One version of the config, with all that it names already loaded.

A bad setting fails here, before anything has changed. Only a recompile that lacks memory can fail
later, and that too comes before the swap. So a reload is applied whole or not at all.
"""

from dataclasses import dataclass, replace

from edge.app.wiring import new_environment, new_routers
from edge.config.model import Config
from edge.metrics import Metrics
from edge.plugins.code import PluginCode, SourceFile
from edge.transport import listener_tls


@dataclass(frozen=True)
class SetupSources:
    """A config and the contents of its files. A worker gets these, and reads no file itself."""

    config: Config
    listener_pem: bytes | None
    plugin_sources: dict[str, SourceFile]

    @staticmethod
    def read(config: Config) -> "SetupSources":
        """The plug-ins' files are added as a Setup loads them."""
        return SetupSources(config, listener_tls.read_pem(config.server), plugin_sources={})


class Setup:
    """What a process serves with. Making one blocks, and raises ConfigError."""

    def __init__(self, sources: SetupSources, metrics: Metrics) -> None:
        self.config = sources.config
        self.tls_context = listener_tls.context_for(sources.listener_pem)
        self.routers = new_routers(self.config.server)

        code = PluginCode(sources.plugin_sources)
        with code.replacing_earlier_version():
            self.environments = {
                settings.name: new_environment(settings, metrics, code, config=self.config)
                for settings in self.config.environments
            }

        self.sources = replace(sources, plugin_sources=code.sources)
        """From these, another process builds the same Setup."""
