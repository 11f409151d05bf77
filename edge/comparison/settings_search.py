"""Finds the settings that would make a flag's results agree.

It tries all that might help at once, on the flag's examples, and then drops each that makes no
difference. An attribute setting holds for every flag, so none is tried that may harm another.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

from msgspec import structs

from edge.comparison.findings import Example, Finding, Findings, Served
from edge.comparison.odds import distance, odds_of
from edge.comparison.users import KEY_NAMES
from edge.config.model import AttributeSettings, AttributeType
from edge.dialects.launchdarkly import USER
from edge.engine.tree import Test
from edge.engine.types import Decision, Json
from edge.engine.words.explain import normalise_name
from edge.environment.attributes import converted
from edge.environment.compiling import as_toggle

_STAND_IN_VALUE = "none"
_NO_CHANGE = 1e-9


class Settings(NamedTuple):
    """Settings to try on the new side."""

    attributes: dict[str, AttributeSettings]
    toggles_like_unleash: bool


class AllRules:
    """What the rules of all flags read, which limits the settings that are safe."""

    def __init__(self, findings: Findings) -> None:
        old_tests = _tests_by_name(finding.old for finding in findings if finding.old)
        self.old_names = {name for name, _ in old_tests}

        types: defaultdict[str, set[type]] = defaultdict(set)
        for name, test in _tests_by_name(finding.new for finding in findings if finding.new):
            # To a rule, 1 and 1.5 are of one type.
            types[name].update(float if type(item) is int else type(item) for item in test.operands)
        self.new_names_with_mixed_types = {name for name in types if len(types[name]) > 1}


class SettingsSearch:
    """Searches for the settings that would help one flag that is different."""

    def __init__(self, finding: Finding, findings: Findings, all_rules: AllRules) -> None:
        assert finding.old is not None and finding.new is not None
        self._old = finding.old
        self._new = finding.new
        self._examples = finding.examples
        self._sdk = findings.sdk
        self._all_rules = all_rules
        self._old_names = {name for name, _ in _tests_by_name([self._old])}
        self._new_names = {name for name, _ in _tests_by_name([self._new])}
        self.old_odds = [self._old.odds(example.old, self._sdk) for example in self._examples]

    def helpful_settings(self) -> Settings:
        best = Settings(self._plausible_attributes(), toggles_like_unleash=True)
        best = self._simpler_if_no_worse(best, best._replace(toggles_like_unleash=False))
        for name in list(best.attributes):
            others = {other: item for other, item in best.attributes.items() if other != name}
            best = self._simpler_if_no_worse(best, best._replace(attributes=others))
        return best

    def names_with_mixed_types(self) -> list[str]:
        """Those of this flag's attributes that no one type would suit."""
        return sorted(self._new_names & self._all_rules.new_names_with_mixed_types)

    def _simpler_if_no_worse(self, settings: Settings, simpler: Settings) -> Settings:
        if self._distance(simpler) <= self._distance(settings) + _NO_CHANGE:
            return simpler
        return settings

    def _distance(self, trial: Settings) -> float:
        environment = copy(self._new.source.environment)
        attributes = environment.settings.attributes | trial.attributes
        environment.settings = structs.replace(environment.settings, attributes=attributes)

        def encode(decision: Decision) -> bytes:
            if trial.toggles_like_unleash:
                decision = as_toggle(decision)
            return self._sdk.encoded_result(decision)

        total = 0.0
        for example, old_odds in zip(self._examples, self.old_odds, strict=True):
            context = example.user.context_in(environment, example.new.now)
            context.memberships = example.new.memberships
            new_odds = odds_of(self._new.flag, self._new.source.snapshot.flags, context, encode)
            total += distance(old_odds, new_odds)
        return total

    def _plausible_attributes(self) -> dict[str, AttributeSettings]:
        dialect = self._new.source.environment.dialect
        found: dict[str, AttributeSettings] = {}
        for name, test in _tests_by_name([self._new]):
            for example in self._examples:
                if name not in found and name not in dialect.reserved:
                    setting = self._plausible_setting(name, test, example)
                    if setting is not None:
                        found[name] = setting
        return found

    def _plausible_setting(
        self, name: str, test: Test, example: Example
    ) -> AttributeSettings | None:
        environment = self._new.source.environment
        setting = environment.settings.attributes.get(name, AttributeSettings())
        if setting.clock or setting.header or setting.value is not None:
            return None

        value = test.attribute.read(example.new)
        if value is not None:
            if name in self._all_rules.new_names_with_mixed_types:
                return None
            return self._with_likely_type(setting, test, value)

        sent = example.user.dialect.subject(example.user.attributes)
        source = self._likely_source(name, sent)
        if source is not None:
            renamed = structs.replace(setting, source=source)
            return self._with_likely_type(renamed, test, sent[source]) or renamed
        if self._may_be_clock(name):
            return AttributeSettings(clock=True)
        # At Unleash, "is not" holds for a user who lacks the attribute. Elsewhere it needs a value.
        if test.negate and name in self._old_names:
            return structs.replace(setting, default=_STAND_IN_VALUE)
        return None

    def _with_likely_type(
        self, setting: AttributeSettings, test: Test, value: Json
    ) -> AttributeSettings | None:
        for type_name in _likely_types(test, value):
            if converted(value, type_name, self._new.source.environment.dialect) != value:
                return structs.replace(setting, type=type_name)
        return None

    def _likely_source(self, name: str, sent: dict[str, Json]) -> str | None:
        """A sent attribute with nearly that name, or the only one that just the old flag reads."""
        if name in self._all_rules.old_names:
            return None
        for other in sent:
            if normalise_name(other) == normalise_name(name):
                return other

        candidates = (self._old_names & sent.keys()) - self._new_names - set(KEY_NAMES)
        return candidates.pop() if len(candidates) == 1 else None

    def _may_be_clock(self, name: str) -> bool:
        environment = self._old.source.environment
        clocks = {other for other, item in environment.settings.attributes.items() if item.clock}
        if environment.dialect.clock_attribute:
            clocks.add(environment.dialect.clock_attribute)

        if name in self._all_rules.old_names:
            return name in clocks
        return not clocks.isdisjoint(self._old_names)


def _tests_by_name(flags: Iterable[Served]) -> Iterator[tuple[str, Test]]:
    """The tests that the flags rest on, each with the name that attribute settings know it by."""
    for served in flags:
        dialect = served.source.environment.dialect
        for test in served.tests():
            place = dialect.place_of(test.attribute.path)
            if place is not None and place[:-1] in ((), (USER,)):
                yield place[-1], test


def _likely_types(test: Test, value: Json) -> tuple[AttributeType, ...]:
    """The types to convert the value to, going by the type of the test's first operand."""
    operand = next(iter(test.operands), None)
    if not isinstance(value, str):
        return ("text",) if isinstance(operand, str) else ()
    if isinstance(operand, bool):
        return ("boolean",)
    if isinstance(operand, int | float):
        return ("number", "date")
    # Text that the test cannot read at all may be a date in another form.
    return () if test.parse(value) else ("date",)
