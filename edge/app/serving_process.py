"""What the main process and the workers have in common: they serve."""

import asyncio
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from edge.app import config_changes
from edge.app.setup import Setup
from edge.metrics import STREAMS, WORKERS, Metrics
from edge.server.listener import Listener
from edge.server.overload import OverloadWatch
from edge.server.sockets import Endpoint
from edge.server.state import ServerState, SyncControl
from edge.tasks import cancel_and_wait

if TYPE_CHECKING:
    from edge.environment.memberships import MembershipCache

# The share of `drain_timeout` in which requests may finish. The rest is for flushing.
REQUESTS_SHARE = 0.6


class ServingProcess:
    """One process's environments, listeners and streams."""

    def __init__(self, setup: Setup, sync: SyncControl, metrics: Metrics) -> None:
        self.state = ServerState(setup.config, setup.environments, sync=sync, metrics=metrics)
        self.state.tls_context = setup.tls_context

        main_router, *operations_routers = setup.routers
        self.listeners = [Listener(self.state, main_router, is_for_operations=False)]
        for router in operations_routers:
            self.listeners.append(Listener(self.state, router, is_for_operations=True))
        self._overload_watch = OverloadWatch(self.state.turns)
        self._tasks: list[asyncio.Task[None]] = []
        self._membership_tasks: dict[MembershipCache, asyncio.Task[None]] = {}

    def serve(self, endpoints: Iterable[Endpoint]) -> None:
        main_listener = self.listeners[0]
        operations_listener = self.listeners[-1]
        for endpoint in endpoints:
            if endpoint.setting == "ops_port":
                operations_listener.listen(endpoint)
            else:
                main_listener.listen(endpoint)

        state = self.state
        jobs = [
            state.keys.renew_tokens(),
            state.close_streams_without_access(),
            state.comparer.run(),
            self._send_heartbeats(),
            self._overload_watch.run(),
        ]
        for listener in self.listeners:
            jobs.append(listener.close_stalled_connections())
        self._tasks = [asyncio.create_task(job) for job in jobs]
        self._follow_memberships()

    async def switch_to(self, setup: Setup) -> None:
        """An environment that goes on keeps its flags and its streams."""
        state = self.state
        kept = {}
        for name, earlier in config_changes.predecessors(setup.config, state.config).items():
            kept[name] = state.environments[earlier.name]
            await setup.environments[name].prepare_to_update(kept[name])

        # Nothing from here on waits or can fail, so no request sees a part of the change.
        for name, running in kept.items():
            is_renamed = running.name != name
            if not is_renamed and config_changes.has_same_memberships(
                name, setup.config, state.config
            ):
                setup.environments[name].memberships = running.memberships
            running.take_settings_of(setup.environments[name])
        state.configure(setup.config, setup.environments | kept)
        state.tls_context = setup.tls_context
        for listener, router in zip(self.listeners, setup.routers, strict=True):
            listener.dispatcher.router = router
        self._follow_memberships()

    def announce(self, name: str, *, refetch: bool) -> None:
        environment = self.state.environments.get(name)
        if environment:
            self.state.hub.announce(environment, refetch=refetch)

    async def drain(self) -> None:
        """Fails `/ready`, and goes on serving. Each reply now ends its connection."""
        self.state.draining = True

    async def stop(self) -> None:
        self.state.draining = True
        self.state.hub.close()

        timeout = self.state.config.server.drain_timeout * REQUESTS_SHARE
        await asyncio.gather(*(listener.close(timeout) for listener in self.listeners))
        await cancel_and_wait([*self._tasks, *self._membership_tasks.values()])

    def own_metrics(self) -> Metrics:
        metrics = Metrics()
        metrics.add_all(self.state.metrics)
        metrics.add(WORKERS)
        self._overload_watch.add_gauges_to(metrics)
        self.state.comparer.add_differences_to(metrics, self.state.environments)
        for name, environment in self.state.environments.items():
            metrics.add(STREAMS, name, amount=self.state.hub.count(environment))
        return metrics

    def _follow_memberships(self) -> None:
        """Has each environment's store of big segments followed, and no other."""
        earlier = self._membership_tasks
        self._membership_tasks = {}
        for environment in self.state.environments.values():
            memberships = environment.memberships
            if memberships in earlier:
                self._membership_tasks[memberships] = earlier.pop(memberships)
            elif memberships is not None:
                following = memberships.run(
                    is_needed=environment.needs_memberships,
                    on_change=partial(self.state.hub.announce_members, environment),
                )
                self._membership_tasks[memberships] = asyncio.create_task(following)

        for task in earlier.values():
            task.cancel()

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(self.state.config.server.heartbeat_interval)
            await self.state.hub.send_heartbeat()
