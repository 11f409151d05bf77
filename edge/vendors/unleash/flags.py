"""An Unleash feature as a rule tree, with Yggdrasil's meaning."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from edge.dialects.unleash import UNLEASH
from edge.engine.lowering import UNREADABLE, DocumentView, describe
from edge.engine.tree import FLAG, Condition, Fixed, Flag, Key, Ref, Rule, Share, Test
from edge.engine.types import Decision, Json, Reason
from edge.vendors.shapes import items, optional, required, texts
from edge.vendors.unleash.strategies import Strategies, parameters_of
from edge.vendors.unleash.variants import Variant, choose, first_stickiness, overrides, read_variant

PARENT = "parent"
"""A flag as its child sees it, in the two cases where Yggdrasil makes that differ."""


@dataclass(frozen=True)
class Lowerer:
    strategies: Strategies

    def __call__(self, key: Key, source: DocumentView) -> Flag:
        return _Feature(key, source, self.strategies).lowered()


class _Feature:
    def __init__(self, key: Key, source: DocumentView, strategies: Strategies) -> None:
        self._key = key
        self._source = source
        self._strategies = strategies
        self._feature = feature = source.get("flags", key.name)
        self._enabled = required(feature, "enabled", bool)
        self._impression_data = feature.get("impressionData") is True
        self._listed = items(feature, "strategies") or [{"name": "default"}]
        self._has_variants = any(
            isinstance(it, dict) and it.get("variants") for it in (feature, *self._listed)
        )
        self._variants, self._overrides, self._stickiness = self._own_variants()

    def lowered(self) -> Flag:
        off = self._decision(False, Reason.STATIC if self._enabled else Reason.DISABLED, None)
        rules: list[Rule] = []
        if self._enabled or self._key.kind == PARENT:
            for dependency in items(self._feature, "dependencies"):
                rules.append(Rule("dependency", (self._unmet(dependency),), off))
            for number, strategy in enumerate(self._listed, 1):
                rules += self._strategy_rules(number, strategy, off)
        if self._key.kind == PARENT:
            rules += self._variant_rules("no strategy", (), False, Reason.STATIC)
        return Flag(
            self._key, tuple(rules), off, project=optional(self._feature, "project", "default")
        )

    def _own_variants(self) -> tuple[list[Variant], list[tuple[Test, Variant]], str]:
        try:
            listed = items(self._feature, "variants")
            return (
                list(map(read_variant, listed)),
                list(overrides(listed)),
                first_stickiness(listed),
            )
        except UNREADABLE as error:
            self._source.report(f"its variants are left out, as {describe(error)}")
            return [], [], "default"

    def _strategy_rules(self, number: int, strategy: Json, off: Decision) -> list[Rule]:
        name = self._key.name
        try:
            label = f"strategy {number} ({required(strategy, 'name', str)})"
            conditions = self._strategies.conditions(
                strategy, str(self._key.detail or name), self._source
            )
            variants = list(map(read_variant, items(strategy, "variants")))
        except UNREADABLE as error:
            self._source.report(f"strategy {number} never passes, as {describe(error)}")
            return [
                Rule(
                    f"strategy {number}",
                    (Fixed(False, f"it can be read ({describe(error)})"),),
                    off,
                )
            ]
        reason = Reason.TARGETING_MATCH if conditions else Reason.STATIC
        if len(variants or self._variants) > 1 or any(
            isinstance(it, Share) and it.below < 100 for it in conditions
        ):
            reason = Reason.SPLIT
        if not variants:
            return list(self._variant_rules(label, conditions, self._enabled, reason))
        parameters = parameters_of(strategy)
        group, stickiness = parameters.get("groupId", name), parameters.get("stickiness", "default")
        decide = partial(self._decision, self._enabled, reason)
        return [Rule(label, conditions, choose(variants, group, stickiness, decide))]

    def _variant_rules(
        self, label: str, conditions: tuple[Condition, ...], on: bool, reason: Reason
    ) -> Iterator[Rule]:
        for test, variant in self._overrides:
            decision = self._decision(on, Reason.TARGETING_MATCH, variant)
            yield Rule(f"{label}, with a variant override", (*conditions, test), decision)
        decide = partial(self._decision, on, reason)
        yield Rule(
            label, conditions, choose(self._variants, self._key.name, self._stickiness, decide)
        )

    def _decision(self, on: bool, reason: Reason, variant: Variant | None) -> Decision:
        native = {
            "enabled": on,
            "variant": variant and variant.name,
            "payload": variant and variant.payload,
            "impressionData": self._impression_data,
        }
        if variant:
            return Decision(variant.value, variant.name, reason, UNLEASH.name, native)
        return Decision(
            None if self._has_variants else on,
            "enabled" if on else "disabled",
            reason,
            UNLEASH.name,
            native,
        )

    def _unmet(self, dependency: Json) -> Condition:
        name = required(dependency, "feature", str)
        wanted_on = optional(dependency, "enabled", True)
        wanted_variants = texts(dependency, "variants")
        parent = self._source.facts("flags", name, _as_parent)
        if parent is None or parent.has_parents:
            return Fixed(True, f"the parent {name} is missing, or has a parent of its own")

        def unmet(decision: Decision) -> bool:
            result = decision.native
            if wanted_variants and result["variant"] not in (None, *wanted_variants):
                return True
            return bool(result["enabled"] != wanted_on)

        wanted = "enabled" if wanted_on else "disabled"
        if wanted_variants:
            wanted += f" with the variant {' or '.join(wanted_variants)}"
        # Yggdrasil hashes a parent's rollout with the child's name when it has no groupId,
        # and picks a variant for the parent even while that is off.
        differs = parent.lacks_group or (wanted_variants and not wanted_on)
        key = Key(PARENT if differs else FLAG, name, self._key.name if parent.lacks_group else None)
        return Ref(key, unmet, f"the parent {name} is not {wanted}")


class _Parent(NamedTuple):
    has_parents: bool
    lacks_group: bool


def _as_parent(feature: Json) -> _Parent:
    strategies, lacks_group = feature.get("strategies"), False
    for strategy in strategies if isinstance(strategies, list) else ():
        match strategy:
            case {"name": "flexibleRollout", "parameters": dict(given)} if (
                given.get("groupId") is None
            ):
                lacks_group = True
    return _Parent(bool(feature.get("dependencies")), lacks_group)
