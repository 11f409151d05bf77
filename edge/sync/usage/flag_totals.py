"""How often SDKs have found each flag on and off, for the metrics and the console."""

from collections.abc import Container, Mapping
from itertools import chain

from edge.environment.usage import AppCounts, FlagCount
from edge.metrics import FLAG_USAGE, Metrics


class FlagTotals:
    """Kept apart from the other metrics, as each report adds to dozens of them."""

    def __init__(self) -> None:
        self._by_environment: dict[str, dict[str, FlagCount]] = {}

    def add(self, environment: str, counts: AppCounts, flags: Container[str]) -> None:
        """Callers can make names up, so only those among `flags` are counted."""
        totals = self._by_environment.setdefault(environment, {})
        for flag, count in counts.by_flag.items():
            total = totals.get(flag)
            if total is None:
                if flag not in flags:
                    continue
                total = totals[flag] = FlagCount()
            total.yes += count.yes
            total.no += count.no

    def evaluations(self) -> int:
        all_totals = (totals.values() for totals in self._by_environment.values())
        return sum(total.yes + total.no for total in chain.from_iterable(all_totals))

    def keep_only(self, flags_by_environment: Mapping[str, Container[str]]) -> None:
        kept = {}
        for environment, flags in flags_by_environment.items():
            totals = self._by_environment.get(environment, {})
            kept[environment] = {flag: total for flag, total in totals.items() if flag in flags}
        self._by_environment = kept

    def add_to(self, metrics: Metrics) -> None:
        for environment, totals in self._by_environment.items():
            for flag, total in totals.items():
                metrics.add(FLAG_USAGE, environment, flag, "true", amount=total.yes)
                metrics.add(FLAG_USAGE, environment, flag, "false", amount=total.no)
