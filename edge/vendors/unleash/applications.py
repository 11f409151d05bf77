"""The apps that have registered or reported since the last delivery, for Unleash's list of them."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from edge.dialects.unleash import registration_defaults
from edge.engine.json_text import encode
from edge.engine.types import Json
from edge.environment.usage import Reporter
from edge.vendors.base import ByteBudget

APPLICATIONS = "applications"

# About what an entry costs in memory, beyond its text.
_ENTRY_BYTES = 400
# Each phone has an instance id of its own, and they must leave room for other apps.
_MAX_INSTANCES_PER_APP = 500
_MAX_REMEMBERED = 1000
_MAX_REMEMBERED_BYTES = 2000


class Registration(NamedTuple):
    """An app's latest entry. One that was only seen reporting has no units of usage."""

    entry: bytes
    units: int


class Applications:
    """Holds one entry for each app name and instance id."""

    def __init__(self, budget: ByteBudget, *, environment: str, proxy: dict[str, str]) -> None:
        """`proxy` is this process's own app name and instance id."""
        self.proxy = proxy
        self._budget = budget
        self._environment = environment
        self._queued: dict[tuple[str, str], Registration] = {}
        self._instances_seen: Counter[str] = Counter()
        self._remembered: dict[tuple[str, str], bytes] = {}
        """An entry replaces the one before it in Unleash, so a report must repeat the full one."""

    def is_empty(self) -> bool:
        return not self._queued

    def register(self, application: dict[str, Json]) -> bool:
        """Keeps an SDK's registration in place of any earlier one, and says whether it fitted."""
        key = (application["appName"], application["instanceId"])
        entry = self._entry_for(application)

        if len(entry) <= _MAX_REMEMBERED_BYTES:
            self._remembered.pop(key, None)
            self._remembered[key] = entry
            if len(self._remembered) > _MAX_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
        return self._queue(key, entry, units=1)

    def note_seen(self, reporter: Reporter) -> None:
        # Unleash does not list a frontend app with no SDK version, and would take our entry for a
        # backend app's.
        if reporter.sdk_type == "frontend" and not reporter.sdk_version:
            return

        key = (reporter.app, reporter.instance)
        if key in self._queued or self._instances_seen[reporter.app] >= _MAX_INSTANCES_PER_APP:
            return

        entry = self._remembered.get(key) or self._entry_for(_application_of(reporter))
        if self._queue(key, entry, units=0):
            self._instances_seen[reporter.app] += 1

    def take_all(self) -> Iterable[Registration]:
        registrations = self._queued.values()
        self._queued = {}
        self._instances_seen.clear()
        return registrations

    def _entry_for(self, application: dict[str, Json]) -> bytes:
        proxies = [*(application.get("connectVia") or ()), self.proxy]
        entry = application | {"environment": self._environment, "connectVia": proxies}
        # Unleash 5 reads only `project`, and not `projects`.
        if len(application.get("projects") or ()) == 1:
            entry["project"] = application["projects"][0]
        return encode(entry)

    def _queue(self, key: tuple[str, str], entry: bytes, *, units: int) -> bool:
        earlier = self._queued.get(key)
        if earlier is None:
            growth = len(entry) + _ENTRY_BYTES
        else:
            growth = len(entry) - len(earlier.entry)
            units += earlier.units

        if not self._budget.reserve(APPLICATIONS, growth):
            return False
        self._queued[key] = Registration(entry, units)
        return True


def _application_of(reporter: Reporter) -> dict[str, Json]:
    application = registration_defaults() | {
        "appName": reporter.app,
        "instanceId": reporter.instance,
        "sdkType": reporter.sdk_type,
        "projects": reporter.projects,
    }
    # Unleash refuses an empty version.
    if reporter.sdk_version:
        application["sdkVersion"] = reporter.sdk_version
    return application
