"""All that one environment keeps in Redis for SDKs, as its `EnvironmentSync` sees it."""

from edge.config.model import Config
from edge.environment.state import Environment
from edge.environment.status import BigSegmentsStatus
from edge.sync.client import UpstreamClient
from edge.sync.flag_updater import FlagUpdater
from edge.sync.sdk_store.flag_writer import FlagWriter
from edge.sync.sdk_store.member_sync import MemberSync
from edge.sync.sdk_store.members import RedisMembers
from edge.tasks import Jobs
from edge.vendors.launchdarkly.upstream import BigSegmentCalls

_FLAGS_JOB = "flags for SDKs"
_MEMBERS_JOB = "big segments"


class SdkStoreSync:
    """It holds nothing that matters, so a reload can replace it."""

    def __init__(
        self,
        config: Config,
        environment: Environment,
        *,
        flags: FlagUpdater,
        client: UpstreamClient,
    ) -> None:
        settings = environment.settings
        prefix = settings.sdk_redis_prefix
        assert prefix is not None

        self._environment = environment
        self.flag_writer = FlagWriter(environment, flags, settings=config.backup, prefix=prefix)
        self._member_sync = None
        if settings.token:
            self._member_sync = MemberSync(
                environment,
                client=client,
                calls=BigSegmentCalls(config, settings, settings.token),
                store=RedisMembers(config.backup, prefix),
            )

    def start(self, jobs: Jobs) -> None:
        jobs.run(_FLAGS_JOB, self.flag_writer.run())
        if self._member_sync:
            jobs.run(_MEMBERS_JOB, self._member_sync.run())

    def cancel(self, jobs: Jobs) -> None:
        jobs.cancel(_FLAGS_JOB)
        jobs.cancel(_MEMBERS_JOB)

    def big_segments_status(self) -> BigSegmentsStatus | None:
        """None if there are no big segments, or the store has yet to be asked."""
        memberships = self._environment.memberships
        if memberships is None or memberships.status is None:
            return None

        sync = self._member_sync
        if not self._environment.needs_memberships() and not (sync and sync.has_begun):
            return None
        error = memberships.error or (sync.error if sync else None)
        return BigSegmentsStatus(memberships.status, memberships.synced_at, error)
