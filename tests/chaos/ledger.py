"""Follows each report of usage by its name, from the caller to the stub.

The rule is exact: what was accepted with 202 is what the stub has acknowledged, once, plus what
the replicas have counted as dropped. There are three exceptions, each for named reports only:

- A report whose caller got no 202, as its process was killed, may or may not arrive.
- A report that a main process held at a kill -9 may be lost.
- A post that the stub took and never answered is sent again, and so arrives twice.
"""

import gzip
import itertools
import json
from collections import Counter

from tests.chaos.report import Verdict
from tests.support import unleash
from tests.support.connection import request

USAGE_VENDORS = ["unleash", "launchdarkly"]
COUNTS_PER_REPORT = 3


class Ledger:
    """The usage of one vendor."""

    def __init__(self, vendor, report):
        self._vendor = vendor
        self._report = report
        self._numbers = itertools.count()

        self._accepted = {}
        """The process that accepted each report, since the books were last closed."""
        self._acknowledged = Counter()
        self._dropped = 0
        self._unanswered = set()
        self._may_be_missing = set()

    def new_report(self, key):
        """Gives its name, and the request that makes it."""
        name = f"report-{next(self._numbers)}"
        if self._vendor == "unleash":
            usage = unleash.report({"pro": (COUNTS_PER_REPORT - 1, 1)}, app=name)
            return name, request("/api/frontend/client/metrics", key, usage)

        events = [{"kind": "custom", "key": name}] * COUNTS_PER_REPORT
        return name, request(f"/events/bulk/{key}", payload=events)

    def note_accepted(self, name, instance):
        self._accepted[name] = instance
        self._count("accepted with 202", COUNTS_PER_REPORT)

    def note_cut_off(self, name):
        self._may_be_missing.add(name)
        self._count("whose caller got no 202", COUNTS_PER_REPORT)

    def note_unanswered_post(self, seen):
        self._unanswered.update(self._counts_in(seen))

    def note_acknowledged_post(self, seen):
        self._acknowledged.update(self._counts_in(seen))

    def note_dropped(self, count):
        self._dropped += count
        self._count("counted as dropped", count)
        self._report.dropped[self._report.fault] += count

    def unaccounted(self):
        """It is below 0 if more was counted as dropped than is missing."""
        names = [name for name, instance in self._accepted.items() if not instance.was_killed]
        return sum(self._shortfall(name) for name in names) - self._dropped

    def close_books(self):
        """Call it once nothing is unaccounted for."""
        for name, instance in self._accepted.items():
            self._count("received", COUNTS_PER_REPORT - self._shortfall(name))
            if instance.was_killed and self._shortfall(name):
                self._count("lost with a kill -9", self._shortfall(name))
                # Its post may still be on the way.
                self._may_be_missing.add(name)

        for name, count in self._acknowledged.items():
            is_expected = name in self._accepted or name in self._may_be_missing
            if count > COUNTS_PER_REPORT or not is_expected:
                text = f"{self._vendor}'s {name} arrived twice, or after it was counted as dropped"
                self._report.fail(Verdict.USAGE, text)
            elif name in self._unanswered:
                self._count("sent again after a timeout", count)

        self._dropped = 0
        self._accepted.clear()
        self._acknowledged.clear()
        self._unanswered.clear()

    def _shortfall(self, name):
        return max(0, COUNTS_PER_REPORT - self._acknowledged[name])

    def _counts_in(self, seen):
        body = seen.body
        if body.startswith(b"\x1f\x8b"):
            body = gzip.decompress(body)

        if self._vendor == "launchdarkly":
            return Counter(event["key"] for event in json.loads(body))

        counts = Counter()
        for row in json.loads(body)["metrics"]:
            counts[row["appName"]] += row["yes"] + row["no"]
        return counts

    def _count(self, what, amount):
        self._report.counts[f"{self._vendor} usage {what}"] += amount
