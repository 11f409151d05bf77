"""Says what to change so that a flag's results agree.

A setting is named only after a trial: with it, the flag's examples must come closer to agreeing.
"""

import re
from collections.abc import Iterator
from copy import copy

import orjson
from msgspec import structs

from edge.comparison.findings import Example, Finding, Findings, Served, Verdict
from edge.comparison.odds import distance, odds_of
from edge.comparison.rule_search import ways_of
from edge.comparison.sdk_view import SdkView
from edge.comparison.sides import Side
from edge.comparison.users import KEY_NAMES
from edge.config.model import AttributeSettings, AttributeType, BorrowSettings
from edge.config.show import as_inline_table
from edge.dialects.launchdarkly import LAUNCHDARKLY, USER
from edge.dialects.unleash import UNLEASH
from edge.engine.explain import normalise_name
from edge.engine.tree import FLAG, Key, Role, Test, with_all_they_rest_on
from edge.engine.types import Decision, Json
from edge.environment.attributes import converted
from edge.environment.flag_sources import homes_by_flag
from edge.environment.toggles import as_toggle

_CLIENT_SIDE_OPTIONS = {
    Role.FRONTEND: "SDKs using Client-side ID",
    Role.MOBILE: "SDKs using Mobile key",
}
_BARE_TOML_KEY = re.compile(r"[A-Za-z0-9_-]+")
_STAND_IN_VALUE = "none"
_NO_CHANGE = 1e-9


def fixes_for(finding: Finding, findings: Findings) -> list[str]:
    match finding.verdict:
        case Verdict.MISSING if finding.new is None:
            return [_fix_for_missing(finding, lacking=findings.new, having=findings.old)]
        case Verdict.MISSING:
            return [_fix_for_missing(finding, lacking=findings.old, having=findings.new)]
        case Verdict.OTHER_USERS:
            return [f"Borrow it from {findings.old.name} until its rollout ends."]
        case Verdict.DIFFERENT:
            return _SettingsSearch(finding, findings.sdk).fixes()
    return []


def borrow_setting(findings: Findings) -> str | None:
    """The `borrow` line that keeps every rollout's users, with what is borrowed already."""
    names = [finding.name for finding in findings if finding.verdict is Verdict.OTHER_USERS]
    if not names:
        return None

    present = findings.new.sources[0].environment.settings.borrow
    if present is None or present.lender != findings.old.name:
        present = BorrowSettings(lender=findings.old.name)
    wanted = structs.replace(present, flags=(*present.flags, *names))
    return f"borrow = {as_inline_table(wanted)}"


def _fix_for_missing(finding: Finding, *, lacking: Side, having: Side) -> str:
    name = finding.name
    homes = homes_by_flag(lacking.sources)
    if name in homes:
        source = homes[name]
        flag = source.snapshot.flags[Key(FLAG, name)]
        role = source.scope.role
        fix = f"It is in {lacking.name}, but {source.scope.why_hidden(flag)}."
        if role in flag.hidden_from and not flag.fallback.fatal:
            fix += f' In LaunchDarkly, make it available to "{_CLIENT_SIDE_OPTIONS[role]}".'
        return fix

    known = homes_by_flag(having.sources)
    for other in homes:
        if other not in known and normalise_name(other) == normalise_name(name):
            return f"{lacking.name} calls it {other!r}. The names must be the same."
    if finding.old is None:
        return f"Only {having.name} has it. If no app reads it yet, pass --ignore {name}"
    return f"Create it in {lacking.name}, or borrow it."


class _SettingsSearch:
    """Tries every setting that might help at once, and then drops each that makes no difference."""

    def __init__(self, finding: Finding, sdk: SdkView) -> None:
        assert finding.old is not None and finding.new is not None
        self._old = finding.old
        self._new = finding.new
        self._examples = finding.examples
        self._sdk = sdk
        self._old_names = {name for name, _ in _tests_by_name(self._old)}
        self._old_odds = [self._old.odds(example.old, sdk) for example in self._examples]

    def fixes(self) -> list[str]:
        attributes = self._plausible_attributes()
        gain = self._distance(attributes) - self._distance(attributes, toggles=True)
        toggles = gain > _NO_CHANGE

        for name in list(attributes):
            without = {other: item for other, item in attributes.items() if other != name}
            with_it = self._distance(attributes, toggles=toggles)
            if self._distance(without, toggles=toggles) <= with_it + _NO_CHANGE:
                attributes = without

        home = self._new.source.environment.name
        fixes = []
        if toggles:
            fixes.append(f"Add to {home}: toggles_like_unleash = true")
        for name, setting in attributes.items():
            fixes.append(f"Add to {home}: {_attribute_as_toml(name, setting)}")
        return fixes + self._fixes_for_values()

    def _fixes_for_values(self) -> list[str]:
        """An Unleash variant has a name and a payload, where other vendors have one value."""
        has_json_values = self._new.source.environment.dialect is LAUNCHDARKLY
        if self._sdk.dialect is not UNLEASH or not has_json_values:
            return []

        for odds in self._old_odds:
            for result in odds or ():
                if result.startswith(b'{"payload":') and not self._can_give(result):
                    return [
                        "To keep a variant's name and its payload, set toggles_like_unleash = true "
                        f"and give the flag JSON values such as {result.decode()}"
                    ]
        return []

    def _can_give(self, result: bytes) -> bool:
        decisions = [way.decision for way in ways_of(self._new.flag)]
        return result in map(self._sdk.encoded_result, map(as_toggle, decisions))

    def _distance(
        self, attributes: dict[str, AttributeSettings], *, toggles: bool = False
    ) -> float:
        environment = copy(self._new.source.environment)
        settings = environment.settings
        environment.settings = structs.replace(
            settings, attributes=settings.attributes | attributes
        )

        def encode(decision: Decision) -> bytes:
            return self._sdk.encoded_result(as_toggle(decision) if toggles else decision)

        total = 0.0
        for example, old_odds in zip(self._examples, self._old_odds, strict=True):
            context = example.user.context_in(environment, example.new.now)
            context.memberships = example.new.memberships
            new_odds = odds_of(self._new.flag, self._new.source.snapshot.flags, context, encode)
            total += distance(old_odds, new_odds)
        return total

    def _plausible_attributes(self) -> dict[str, AttributeSettings]:
        dialect = self._new.source.environment.dialect
        found: dict[str, AttributeSettings] = {}
        for name, test in _tests_by_name(self._new):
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
        """One with nearly that name, or else the only one that just the old rules read."""
        if name in self._old_names:
            return None
        for other in sent:
            if normalise_name(other) == normalise_name(name):
                return other

        new_names = {name for name, _ in _tests_by_name(self._new)}
        candidates = (self._old_names & sent.keys()) - new_names - set(KEY_NAMES)
        return candidates.pop() if len(candidates) == 1 else None

    def _may_be_clock(self, name: str) -> bool:
        environment = self._old.source.environment
        clocks = {other for other, item in environment.settings.attributes.items() if item.clock}
        if environment.dialect.clock_attribute:
            clocks.add(environment.dialect.clock_attribute)

        if name in self._old_names:
            return name in clocks
        return not clocks.isdisjoint(self._old_names)


def _tests_by_name(served: Served) -> Iterator[tuple[str, Test]]:
    """The tests that the flag rests on, each with the name that attribute settings know it by."""
    dialect = served.source.environment.dialect
    for flag in with_all_they_rest_on([served.flag.key], served.source.snapshot.flags).values():
        for test in flag.tests():
            place = dialect.place_of(test.attribute.path)
            if place is not None and place[:-1] in ((), (USER,)):
                yield place[-1], test


def _likely_types(test: Test, value: Json) -> tuple[AttributeType, ...]:
    """Going by the type of the test's first operand."""
    operand = next(iter(test.operands), None)
    if not isinstance(value, str):
        return ("text",) if isinstance(operand, str) else ()
    if isinstance(operand, bool):
        return ("boolean",)
    if isinstance(operand, int | float):
        return ("number", "date")
    # Text that the test cannot read at all may be a date in another form.
    return () if test.parse(value) else ("date",)


def _attribute_as_toml(name: str, setting: AttributeSettings) -> str:
    if not _BARE_TOML_KEY.fullmatch(name):
        name = orjson.dumps(name).decode()
    return f"attributes.{name} = {as_inline_table(setting)}"
