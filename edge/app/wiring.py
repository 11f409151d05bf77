"""Builds environments and routers from the settings."""

from typing import TYPE_CHECKING

from edge import ops
from edge.api.registry import SDK_APIS
from edge.config.model import BackupSettings, Config, EnvironmentSettings, ServerSettings
from edge.config.quirks import quirks_of
from edge.environment.state import Environment
from edge.environment.toggles import LowerAsToggles
from edge.metrics import Metrics
from edge.ops import openapi
from edge.plugins import Plugins
from edge.plugins.code import PluginCode
from edge.server.routing import Api, Router
from edge.sync.backup.stores import open_store
from edge.transport import listener_tls, tls
from edge.vendors.registry import VENDORS

if TYPE_CHECKING:
    from edge.environment.memberships import MembershipCache


def new_environment(
    settings: EnvironmentSettings,
    metrics: Metrics | None = None,
    code: PluginCode | None = None,
    *,
    backup: BackupSettings | None = None,
) -> Environment:
    """An environment with no flags yet. This loads its plug-ins."""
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

    signed_dialect = None
    if settings.secure_mode_vendor:
        signed_dialect = VENDORS[settings.secure_mode_vendor].dialect

    enrichers = [plugins.enricher(reference) for reference in settings.enrichers]
    return Environment(
        settings,
        dialect=vendor.dialect,
        lower=lower,
        signed_dialect=signed_dialect,
        enrichers=enrichers,
        memberships=_new_memberships(settings, backup),
    )


def _new_memberships(
    settings: EnvironmentSettings, backup: BackupSettings | None
) -> "MembershipCache | None":
    """Connects to nothing yet."""
    if settings.sdk_redis_prefix is None or backup is None:
        return None

    # It gives a clear error if the redis package is missing.
    open_store(backup)
    from edge.environment.memberships import MembershipCache
    from edge.sync.sdk_store.members import RedisMembers

    store = RedisMembers(backup, settings.sdk_redis_prefix)
    return MembershipCache(settings.name, store, settings.big_segments_stale_after)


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
