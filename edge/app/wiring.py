"""Builds environments and routers from the settings."""

from edge import ops
from edge.api import SDK_APIS
from edge.config.model import Config, EnvironmentSettings, ServerSettings
from edge.config.quirks import quirks_of
from edge.environment.compiling import LowerAsToggles
from edge.environment.state import Environment
from edge.metrics import Metrics
from edge.ops import openapi
from edge.plugins import Plugins
from edge.plugins.code import PluginCode
from edge.server.routing import Api, Router
from edge.sync.backup.stores import open_store
from edge.sync.vendor_jobs import jobs_of
from edge.transport import listener_tls, tls
from edge.vendors import VENDORS


def new_environment(
    settings: EnvironmentSettings,
    metrics: Metrics | None = None,
    code: PluginCode | None = None,
    *,
    config: Config | None = None,
) -> Environment:
    """An environment with no flags yet. This loads its plug-ins. Big segments need `config`."""
    vendor = VENDORS[settings.vendor]
    plugins = Plugins(settings.name, metrics or Metrics(), code)

    lower = vendor.lower
    if vendor.lower_with_strategies:
        strategies = {
            name: plugins.strategy(reference) for name, reference in settings.strategies.items()
        }
        lower = vendor.lower_with_strategies(strategies)
    if settings.toggles_like_unleash:
        lower = LowerAsToggles(lower)

    enrichers = [plugins.enricher(reference) for reference in settings.enrichers]
    environment = Environment(
        settings, lower=lower, overriding=vendor.overriding, enrichers=enrichers
    )
    if config is not None:
        environment.memberships = jobs_of(settings.vendor).new_memberships(config, environment)
    return environment


def check_resources(config: Config) -> None:
    """Raises ConfigError now for what would otherwise fail only on first use."""
    listener_tls.context_for(listener_tls.read_pem(config.server))
    tls.check_files(config.upstream)
    open_store(config.backup)


def new_routers(server: ServerSettings) -> list[Router]:
    """The main listener's router; then the operations listener's, if there is one."""
    disabled = server.disabled_routes
    status_api = ops.status_api(quirks_of(server.mimic))
    openapi_api = openapi.api((*SDK_APIS, status_api, ops.API), disabled)
    operations_apis = [status_api, ops.API, openapi_api]

    main_apis: list[Api] = list(SDK_APIS)
    if server.ops_port is None:
        return [Router(main_apis + operations_apis, disabled)]

    if server.public_status:
        main_apis.append(status_api)
    return [Router(main_apis, disabled), Router(operations_apis, disabled)]
