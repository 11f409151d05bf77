"""Follows an environment's overrides file, and puts its entries over the vendor's flags.

Every document passes through here on its way into service. The sync, and so the backup, has only
the vendor's. It runs in the main process alone, so all workers serve the same versions.
"""

import asyncio
import logging
import time
from pathlib import Path
from typing import NamedTuple

from edge import memory
from edge.config.model import Config
from edge.config.reload import Plan
from edge.engine.document import Document
from edge.engine.override import Override
from edge.engine.words import wording
from edge.environment.overriding import Outcome
from edge.environment.state import Environment
from edge.environment.status import OverridesStatus
from edge.errors import ConfigError
from edge.sync.flag_updater import Publish
from edge.sync.sources.watch import Stamps, stamps_of, until_changed, until_steady
from edge.tasks import Signal, run_together
from edge.timeline.timeline import Timeline

log = logging.getLogger(__name__)

# The clock is looked at this often. A timer for the next end would miss a clock that is set.
CLOCK_SECONDS = 0.1
RETRY_SECONDS = 1


class Reading(NamedTuple):
    """What an overrides file held."""

    stamps: Stamps
    entries: dict[str, Override | str]
    repeated: list[str]

    @staticmethod
    def of(path: Path) -> "Reading":
        """It blocks, and raises ConfigError."""
        # Only those who have such a file spend memory on a YAML parser.
        from edge.config.overrides_file import read_overrides

        # Taken before the read, so that a change during the read is not missed.
        stamps = stamps_of([path])
        return Reading(stamps, *read_overrides(path))


NO_FILE = Reading(stamps={}, entries={}, repeated=[])


def first_readings(
    config: Config, *, reload: tuple[Config, Plan] | None = None
) -> dict[str, Reading]:
    """By environment, each file that is not followed yet. It blocks, and raises ConfigError.

    `reload` is the config in force and the plan. A file that has broken since holds up no reload.
    """
    followed = {}
    if reload is not None:
        running, plan = reload
        paths = {settings.name: settings.overrides for settings in running.environments}
        for name, continuation in plan.continuations.items():
            followed[name] = paths[continuation.earlier_name]

    return {
        settings.name: Reading.of(Path(settings.overrides)) if settings.overrides else NO_FILE
        for settings in config.environments
        if settings.overrides != followed.get(settings.name)
    }


class Overrider:
    """It lasts as long as its environment, whatever becomes of the upstream."""

    def __init__(self, environment: Environment, publish: Publish, timeline: Timeline) -> None:
        self._environment = environment
        self._publish = publish
        self._timeline = timeline
        self._lock = asyncio.Lock()

        self._reading = NO_FILE
        self._read_error: str | None = None
        self._publish_error: str | None = None
        self._outcome = Outcome(Document(), faults={}, caveats={})
        self._published_reading = self._reading
        self._old_faults: set[str] = set()
        """The entries that had a fault when each override in force last had an entry."""
        self._logged_overrides: dict[str, bytes] = {}
        self._logged_problems: set[str] = set()

    @property
    def has_work(self) -> bool:
        return bool(self._reading.stamps or self._published_reading.stamps)

    def take_file(self, reading: Reading) -> None:
        """For a new value of the setting. `run` must then be started anew."""
        self._reading = reading
        self._read_error = None

    async def run(self, published: Signal) -> None:
        await run_together(self._follow_file(), self._keep_published(published))

    async def publish(self, environment: Environment, vendors: Document) -> bool:
        """As `Publish`, for the vendor's flags."""
        async with self._lock:
            return await self._publish_over(vendors)

    def status(self) -> OverridesStatus | None:
        if self._environment.settings.overrides is None:
            return None
        return OverridesStatus(self._problems(), self._read_error or self._publish_error)

    async def _follow_file(self) -> None:
        for path in self._reading.stamps:
            stamps = self._reading.stamps
            while True:
                # What makes a file readable again, such as a free descriptor, may leave no stamp.
                await until_changed(stamps, at_most=RETRY_SECONDS if self._read_error else None)
                stamps = await until_steady(stamps)
                await self._read(path, stamps)

    async def _read(self, path: Path, stamps: Stamps) -> None:
        name = self._environment.name
        try:
            reading = await asyncio.to_thread(Reading.of, path)
        except (ConfigError, MemoryError) as error:
            cause = str(error) or f"{path}: cannot be read, as {memory.describe_shortage()}"
            if cause != self._read_error:
                log.error("%s: the last good overrides stay in force: %s", name, cause)
            self._read_error = cause
            return

        # A file that was being written while it was read is read again at once.
        if await asyncio.to_thread(stamps_of, stamps) == stamps:
            if self._read_error:
                log.warning("%s: the overrides file can be read again", name)
            self._reading = reading
            self._read_error = None

    async def _keep_published(self, published: Signal) -> None:
        while self.has_work:
            try:
                await self._publish_if_due(published)
                self._publish_error = None
            except MemoryError:
                cause = f"a change of overrides waits, as {memory.describe_shortage()}"
                if self._publish_error is None:
                    log.error("%s: %s", self._environment.name, cause)
                self._publish_error = cause
                await asyncio.sleep(RETRY_SECONDS)

            self._log_problems()
            await asyncio.sleep(CLOCK_SECONDS)

    async def _publish_if_due(self, published: Signal) -> None:
        if self._environment.snapshot is None or not self._is_due():
            return

        await self._timeline.record()
        async with self._lock:
            await self._publish_over(self._environment.snapshot.document.vendors)
        published.send()
        await self._timeline.record()

    def _is_due(self) -> bool:
        now = time.time()
        has_ended = any(entry.has_ended(now) for entry in self._outcome.document.overrides.values())
        return has_ended or self._reading is not self._published_reading

    async def _publish_over(self, vendors: Document) -> bool:
        environment = self._environment
        served = environment.snapshot.document if environment.snapshot else Document()
        reading = self._reading

        outcome = self._outcome
        if not reading.entries and not served.vendor_flags:
            outcome = Outcome(vendors, faults={}, caveats={})
        elif self._is_due() or not _is_made_from(served, outcome, vendors):
            outcome = await asyncio.to_thread(self._apply, vendors, reading, served=served)

        has_changed = await self._publish(environment, outcome.document)
        assert environment.snapshot is not None
        # The snapshot's copy shares its items with the last one, and so takes less memory.
        self._outcome = outcome._replace(document=environment.snapshot.document)
        if outcome.document.overrides.keys() <= reading.entries.keys():
            self._old_faults = set(outcome.faults)
        self._log_changes(reading)
        self._published_reading = reading
        return has_changed

    def _apply(self, vendors: Document, reading: Reading, *, served: Document) -> Outcome:
        outcome = self._environment.overriding.apply_edit(
            vendors, reading.entries, served=served, old_faults=self._old_faults
        )
        # These are worked out here, in the thread, for the event loop to find.
        _ = outcome.document.digest, vendors.digest
        return outcome

    def _problems(self) -> tuple[str, ...]:
        reading = self._published_reading
        problems = self._environment.override_problems(self._outcome, repeated=reading.repeated)
        return tuple(problems)

    def _log_problems(self) -> None:
        """Each once. They come and go with the file, with the flags, and with a lender's flags."""
        problems = self._problems()
        for problem in problems:
            if problem not in self._logged_problems:
                log.error("%s: %s", self._environment.name, problem)
        self._logged_problems = set(problems)

    def _log_changes(self, reading: Reading) -> None:
        name = self._environment.name
        overrides = self._outcome.document.overrides
        for flag, override in overrides.items():
            if override.text != self._logged_overrides.get(flag):
                words = wording.override(override, is_for_log=True)
                caveat = self._outcome.caveats[flag]
                log.warning("%s: flag %r is %s%s", name, flag, words, caveat and f"; but {caveat}")

        for flag in self._logged_overrides.keys() - overrides.keys():
            log.warning("%s: the override of flag %r has ended", name, flag)
        self._logged_overrides = {flag: override.text for flag, override in overrides.items()}

        for flag, entry in reading.entries.items():
            is_new = entry != self._published_reading.entries.get(flag)
            if is_new and isinstance(entry, Override) and entry.has_ended(time.time()):
                log.warning(
                    "%s: flag %r is not overridden, as %s has passed", name, flag, entry.end
                )


def _is_made_from(served: Document, outcome: Outcome, vendors: Document) -> bool:
    """Whether the last outcome is in service, and these flags are the ones beneath it."""
    return outcome.document is served and served.vendors.digest == vendors.digest
