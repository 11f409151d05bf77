"""Unleash's own jobs: checking SDKs' tokens, registering, and going on without a refused token."""

import asyncio
import logging
from dataclasses import replace
from functools import partial

from msgspec import structs

from edge.config.model import Change
from edge.config.quirks import quirks_of
from edge.environment.status import SyncStatus
from edge.errors import SyncError
from edge.sync.sources import Source, remote_source
from edge.sync.tokens.sdk_tokens import SdkTokens
from edge.sync.unleash.refused_tokens import OwnTokens, SkippableSource
from edge.sync.vendor_jobs import VendorJobs
from edge.vendors.base import Call, TokenValidation, Upstream

log = logging.getLogger(__name__)

# Each registration also moves the time at which the upstream last saw this instance.
REGISTRATION_INTERVAL = 300
FIRST_REGISTRATION_SECONDS = 1


class UnleashJobs(VendorJobs):
    _own_tokens: OwnTokens
    _validation: TokenValidation | None = None

    def new_sources(self) -> list[Source]:
        """A token that is refused may be skipped, if the settings allow that."""
        config = self.host.config
        settings = self.host.environment.settings
        self._own_tokens = OwnTokens(on_change=self._use_accepted_token)
        may_skip = quirks_of(config.server.mimic).goes_on_without_refused_tokens
        if settings.file or not (may_skip or settings.spare_tokens):
            return super().new_sources()

        source_of = partial(remote_source, config, client=self.host.client)
        polling = structs.replace(settings, sync="poll")
        spares = {token: source_of(polling, token) for token in settings.spare_tokens}
        return [
            SkippableSource(
                token,
                source_of(settings, token),
                spares=spares if token == settings.token else {},
                own_tokens=self._own_tokens,
                interval=settings.poll_interval,
            )
            for token in settings.tokens
        ]

    def configure(self, needs: Change) -> None:
        host = self.host
        if self._validation is None:
            return
        if self.tokens is None:
            self.tokens = SdkTokens(
                host.environment,
                host.client,
                flags=lambda: host.flags.state,
                on_revoked=host.callbacks.on_revoked,
                on_checked=host.flags.published.send,
                metrics=host.metrics,
            )
            host.jobs.run("token checks", self.tokens.validator.run)
            host.jobs.run("projects", partial(self.tokens.watch_projects, host.flags.published))
        self.tokens.configure(self._validation, host.config.limits)

    def use_upstream(self, upstream: Upstream) -> None:
        host = self.host
        host.jobs.cancel("registration")
        if upstream.registration and host.environment.settings.forward_usage:
            host.jobs.run("registration", partial(self._keep_registered, upstream.registration))
        self._validation = upstream.validation

    def add_to(self, status: SyncStatus) -> SyncStatus:
        if self.tokens is None:
            return status
        return replace(
            status,
            unsynced_projects=len(self.tokens.unsynced_projects()),
            revoked_tokens=self.tokens.validator.count_revoked_in_use(),
        )

    def working_token(self) -> str | None:
        """The first, unless only others are accepted."""
        accepted = self._own_tokens.accepted
        token = super().working_token()
        if accepted and token not in accepted:
            return accepted[0]
        return token

    def _use_accepted_token(self) -> None:
        if token := self.working_token():
            self.host.use_token(token)

    async def _keep_registered(self, call: Call) -> None:
        """Has this instance listed beside the apps. A failure only waits for the next time."""
        await asyncio.sleep(FIRST_REGISTRATION_SECONDS)
        published = self.host.flags.published.listen()
        while True:
            while not self.host.flags.state.is_live:
                await published.wait()

            try:
                await self.host.client.fetch(call)
            except SyncError as error:
                log.debug("registering with the upstream failed: %s", error)
            await asyncio.sleep(REGISTRATION_INTERVAL)


JOBS = UnleashJobs
