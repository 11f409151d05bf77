"""LaunchDarkly's own jobs: goals, and the flags and big segments that its SDKs read in Redis.

What needs Redis is imported only for an environment that has `sdk_redis_prefix`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from edge.config.model import Change, Config
from edge.environment.memberships import MembershipCache
from edge.environment.state import Environment
from edge.environment.status import BigSegmentsStatus, SyncStatus
from edge.sync.backup.stores import open_store
from edge.sync.launchdarkly.goals import GoalsCache
from edge.sync.vendor_jobs import VendorJobs
from edge.vendors.base import Upstream

if TYPE_CHECKING:
    from edge.sync.launchdarkly.flag_writer import FlagWriter
    from edge.sync.launchdarkly.member_sync import MemberSync
    from edge.sync.launchdarkly.override_holds import OverrideHolds


class LaunchDarklyJobs(VendorJobs):
    _goals: GoalsCache | None = None
    _flag_writer: "FlagWriter | None" = None
    _holds: "OverrideHolds | None" = None
    _member_sync: "MemberSync | None" = None

    @staticmethod
    def new_memberships(config: Config, environment: Environment) -> MembershipCache | None:
        settings = environment.settings
        if settings.sdk_redis_prefix is None:
            return None

        # This gives a clear error if the redis package is missing.
        open_store(config.backup)
        from edge.sync.launchdarkly.members import RedisMembers

        store = RedisMembers(config.backup, settings.sdk_redis_prefix)
        return MembershipCache(settings.name, store, settings.big_segments_stale_after)

    def configure(self, needs: Change) -> None:
        if not needs & (Change.RECONNECT | Change.REOPEN_STORES):
            return

        host = self.host
        self._flag_writer = self._member_sync = None
        host.jobs.cancel("flags for SDKs")
        host.jobs.cancel("big segments")
        if host.environment.settings.sdk_redis_prefix is None:
            return

        from edge.sync.launchdarkly.flag_writer import FlagWriter
        from edge.sync.launchdarkly.member_sync import MemberSync
        from edge.sync.launchdarkly.override_holds import OverrideHolds

        # They outlast a reload, or this replica would take its earlier self for another.
        self._holds = self._holds or OverrideHolds()
        self._flag_writer = FlagWriter(host, self._holds)
        host.jobs.run("flags for SDKs", self._flag_writer.run)
        if host.environment.settings.token:
            self._member_sync = MemberSync(host)
            host.jobs.run("big segments", self._member_sync.run)

    def use_upstream(self, upstream: Upstream) -> None:
        assert upstream.goals is not None
        self._goals = self._goals or GoalsCache(self.host.client, upstream.goals)
        self._goals.call_for = upstream.goals

    def add_to(self, status: SyncStatus) -> SyncStatus:
        if self._flag_writer is None:
            return status
        return replace(
            status, sdk_store=self._flag_writer.status(), big_segments=self._big_segments_status()
        )

    async def goals(self, key: str) -> bytes | None:
        if self._goals is None:
            return None
        return await self._goals.get(key)

    def _big_segments_status(self) -> BigSegmentsStatus | None:
        """None if there are no big segments, or the store has yet to be asked."""
        environment = self.host.environment
        memberships = environment.memberships
        if memberships is None or memberships.status is None:
            return None

        sync = self._member_sync
        if not environment.needs_memberships() and not (sync and sync.has_begun):
            return None
        error = memberships.error or (sync.error if sync else None)
        return BigSegmentsStatus(memberships.status, memberships.synced_at, error)


JOBS = LaunchDarklyJobs
