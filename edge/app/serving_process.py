"""What the main process and the workers have in common: they serve."""

import asyncio
import logging

from msgspec import structs

from edge.app.wiring import check_resources, new_environment, new_routers
from edge.config.model import Config, ServerSettings
from edge.metrics import STREAMS, WORKERS, Metrics
from edge.server.listener import Listener
from edge.server.state import ServerState, SyncControl
from edge.transport import tls

log = logging.getLogger(__name__)

SETTINGS_THAT_NEED_A_RESTART = (
    "host",
    "port",
    "workers",
    "ops_host",
    "ops_port",
    "tls_port",
    "tls_cert",
    "tls_key",
)
# The share of `drain_timeout` in which requests may finish. The rest is for flushing.
REQUESTS_SHARE = 0.4


class ServingProcess:
    """One process's environments, listeners and streams."""

    serves_ops_port = True

    def __init__(self, config: Config, sync: SyncControl, metrics: Metrics) -> None:
        environments = {
            settings.name: new_environment(settings, metrics) for settings in config.environments
        }
        self.state = ServerState(config, environments, sync=sync, metrics=metrics)
        self.listeners = [Listener(self.state, router) for router in new_routers(config.server)]
        self.port = 0
        self.tls_port = 0
        self.ops_port = 0
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        check_resources(self.state.config)
        await self._listen(self.state.config.server)

        jobs = [self.state.hub.push_changes(), self._send_heartbeats()]
        for listener in self.listeners:
            jobs.append(listener.close_stalled_connections())
        self._tasks = [asyncio.create_task(job) for job in jobs]

    async def reload(self, config: Config) -> None:
        state = self.state
        environments = {}
        for settings in config.environments:
            environment = await asyncio.to_thread(new_environment, settings, state.metrics)
            environments[settings.name] = environment
        await asyncio.to_thread(check_resources, config)
        config = _without_restart_changes(config, running=state.config.server)

        for name, environment in environments.items():
            running = state.environments.get(name)
            if running and running.dialect is environment.dialect:
                running.take_settings_of(environment)
                environments[name] = running
        state.configure(config, environments)
        for listener, router in zip(self.listeners, new_routers(config.server), strict=True):
            listener.dispatcher.router = router

    async def drain(self) -> None:
        """Fails `/ready`, and goes on serving."""
        self.state.draining = True

    async def stop(self) -> None:
        self.state.draining = True
        self.state.hub.close()

        timeout = self.state.config.server.drain_timeout * REQUESTS_SHARE
        await asyncio.gather(*(listener.close(timeout) for listener in self.listeners))
        for task in self._tasks:
            task.cancel()

    async def own_metrics(self) -> Metrics:
        metrics = Metrics()
        metrics.add_all(self.state.metrics)
        metrics.add(WORKERS)
        for name, environment in self.state.environments.items():
            metrics.add(STREAMS, name, amount=self.state.hub.count(environment))
        return metrics

    async def _listen(self, server: ServerSettings) -> None:
        main_listener = self.listeners[0]
        context = tls.for_listener(server)
        if server.tls_port is None:
            self.port = await main_listener.listen(
                server.host, server.port, setting="server.port", tls=context
            )
        else:
            self.port = await main_listener.listen(server.host, server.port, setting="server.port")
            self.tls_port = await main_listener.listen(
                server.host, server.tls_port, setting="server.tls_port", tls=context
            )

        if server.ops_port is not None and self.serves_ops_port:
            ops_listener = self.listeners[1]
            self.ops_port = await ops_listener.listen(
                server.ops_host or server.host, server.ops_port, setting="server.ops_port"
            )

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(self.state.config.server.heartbeat_interval)
            await self.state.hub.send_heartbeat()


def _without_restart_changes(config: Config, running: ServerSettings) -> Config:
    kept = {name: getattr(running, name) for name in SETTINGS_THAT_NEED_A_RESTART}
    changed = [f"server.{name}" for name in kept if getattr(config.server, name) != kept[name]]
    if changed:
        log.warning("%s will change only with a restart", " and ".join(changed))
    return structs.replace(config, server=structs.replace(config.server, **kept))
