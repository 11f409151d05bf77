"""An Unleash feature as a rule tree, with Yggdrasil's meaning.

The tree has a rule for each dependency, which turns the feature off when it is unmet. Then come
the rules of each strategy, which turn it on and choose a variant. Whoever passes none gets off.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from edge.dialects.unleash import UNLEASH
from edge.engine.lowering import UNREADABLE, DocumentView, describe_error
from edge.engine.tree import FLAG, Condition, Fixed, Flag, Key, Ref, Rule, Share
from edge.engine.types import Decision, Json, Reason
from edge.vendors.shapes import optional, optional_list, optional_texts, required
from edge.vendors.unleash.fields import ROLLOUT_SCALE
from edge.vendors.unleash.strategies import Strategies, read_parameters
from edge.vendors.unleash.variants import (
    FeatureVariants,
    Variant,
    read_feature_variants,
    read_variant,
    variant_outcome,
)

PARENT = "parent"
"""The kind of Key for a feature as its child sees it, where that differs from the feature itself.

Yggdrasil makes it differ in two ways. It hashes a parent's rollout with the child's name when
the rollout has no groupId; the key's detail is then that name. And it picks a variant for a
parent even while the parent is off.
"""


@dataclass(frozen=True)
class Lowerer:
    """Unleash's `lower` function, with the strategies that it knows."""

    strategies: Strategies

    def __call__(self, key: Key, source: DocumentView) -> Flag:
        return _FeatureLowerer(key, source, self.strategies).lower()


class _FeatureLowerer:
    """Builds the rule tree of one feature."""

    def __init__(self, key: Key, source: DocumentView, known_strategies: Strategies) -> None:
        self._key = key
        self._source = source
        self._known_strategies = known_strategies

        self._feature = source.get("flags", key.name)
        self._enabled = required(self._feature, "enabled", bool)
        self._impression_data = self._feature.get("impressionData") is True
        self._strategies = optional_list(self._feature, "strategies") or [{"name": "default"}]
        self._has_variants = _has_any_variants(self._feature, self._strategies)
        self._feature_variants = self._read_feature_variants()

    def lower(self) -> Flag:
        is_parent = self._key.kind == PARENT
        if self._enabled:
            off = self._decision(on=False, reason=Reason.STATIC)
        else:
            off = self._decision(on=False, reason=Reason.DISABLED)

        rules: list[Rule] = []
        if self._enabled or is_parent:
            for dependency in optional_list(self._feature, "dependencies"):
                is_unmet = self._unmet_condition(dependency)
                rules.append(Rule("dependency", (is_unmet,), off, requirement=is_unmet.label))
            for number, strategy in enumerate(self._strategies, start=1):
                rules += self._strategy_rules(number, strategy, off)
        if is_parent:
            rules += self._feature_variant_rules("no strategy", (), on=False, reason=Reason.STATIC)

        project = optional(self._feature, "project", "default")
        return Flag(self._key, tuple(rules), fallback=off, project=project)

    def _read_feature_variants(self) -> FeatureVariants:
        try:
            return read_feature_variants(self._feature)
        except UNREADABLE as error:
            self._source.report(f"its variants are left out, as {describe_error(error)}")
            return FeatureVariants(variants=[], overrides=[], stickiness="default")

    def _strategy_rules(self, number: int, strategy: Json, off: Decision) -> list[Rule]:
        default_group = str(self._key.detail or self._key.name)
        try:
            name = required(strategy, "name", str)
            conditions = self._known_strategies.conditions(strategy, default_group, self._source)
            variants = [read_variant(variant) for variant in optional_list(strategy, "variants")]
        except UNREADABLE as error:
            fault = describe_error(error)
            self._source.report(f"strategy {number} never passes, as {fault}")
            never = Fixed(holds=False, label=f"it can be read ({fault})")
            return [Rule(f"strategy {number}", (never,), off)]

        label = f"strategy {number} ({name})"
        reason = _strategy_reason(conditions, variants or self._feature_variants.variants)
        if not variants:
            return self._feature_variant_rules(label, conditions, on=self._enabled, reason=reason)

        parameters = read_parameters(strategy)
        outcome = variant_outcome(
            variants,
            group=parameters.get("groupId", self._key.name),
            stickiness=parameters.get("stickiness", "default"),
            decide=partial(self._decision, on=self._enabled, reason=reason),
        )
        return [Rule(label, conditions, outcome)]

    def _feature_variant_rules(
        self, label: str, conditions: tuple[Condition, ...], *, on: bool, reason: Reason
    ) -> list[Rule]:
        """The rules that choose among the feature's own variants: by override, then by weight."""
        rules = []
        for override in self._feature_variants.overrides:
            decision = self._decision(override.variant, on=on, reason=Reason.TARGETING_MATCH)
            with_override = (*conditions, override.test)
            rules.append(Rule(f"{label}, with a variant override", with_override, decision))

        outcome = variant_outcome(
            self._feature_variants.variants,
            group=self._key.name,
            stickiness=self._feature_variants.stickiness,
            decide=partial(self._decision, on=on, reason=reason),
        )
        rules.append(Rule(label, conditions, outcome))
        return rules

    def _decision(self, variant: Variant | None = None, *, on: bool, reason: Reason) -> Decision:
        native: dict[str, Json] = {
            "enabled": on,
            "variant": None,
            "payload": None,
            "impressionData": self._impression_data,
        }

        if variant is not None:
            native["variant"] = variant.name
            native["payload"] = variant.payload
            value = variant.value
            name = variant.name
        else:
            # Callers of a feature with variants expect a variant's value, never true or false.
            value = None if self._has_variants else on
            name = "enabled" if on else "disabled"

        return Decision(
            value, variant=name, reason=reason, vendor=UNLEASH.name, native=native, is_secret=not on
        )

    def _unmet_condition(self, dependency: Json) -> Ref | Fixed:
        """Holds when a dependency on a parent is not met. Its label says what is needed."""
        name = required(dependency, "feature", str)
        wanted_on = optional(dependency, "enabled", default=True)
        wanted_variants = optional_texts(dependency, "variants")

        parent = self._source.summary_of("flags", name, _parent_facts)
        if parent is None or parent.has_parents:
            label = f"the parent {name} must exist, and have no parent of its own"
            return Fixed(holds=True, label=label)

        if parent.has_rollout_without_group:
            key = Key(PARENT, name, detail=self._key.name)
        elif wanted_variants and not wanted_on:
            key = Key(PARENT, name)
        else:
            key = Key(FLAG, name)

        # A parent that gives no variant passes the check on variants.
        accepted_variants = (None, *wanted_variants)

        def is_unmet(decision: Decision) -> bool:
            result = decision.native
            if wanted_variants and result["variant"] not in accepted_variants:
                return True
            return bool(result["enabled"] != wanted_on)

        wanted = "enabled" if wanted_on else "disabled"
        if wanted_variants:
            wanted += " with the variant " + " or ".join(wanted_variants)
        return Ref(key, is_unmet, f"the parent {name} must be {wanted}")


def _has_any_variants(feature: Json, strategies: list[Json]) -> bool:
    if feature.get("variants"):
        return True
    return any(isinstance(strategy, dict) and strategy.get("variants") for strategy in strategies)


def _strategy_reason(conditions: tuple[Condition, ...], variants: list[Variant]) -> Reason:
    if len(variants) > 1:
        return Reason.SPLIT
    for condition in conditions:
        if isinstance(condition, Share) and condition.below < ROLLOUT_SCALE:
            return Reason.SPLIT

    if conditions:
        return Reason.TARGETING_MATCH
    return Reason.STATIC


class _ParentFacts(NamedTuple):
    """All that a dependency needs to know of the feature that it refers to."""

    has_parents: bool
    has_rollout_without_group: bool


def _parent_facts(feature: Json) -> _ParentFacts:
    strategies = feature.get("strategies")
    if not isinstance(strategies, list):
        strategies = []

    return _ParentFacts(
        has_parents=bool(feature.get("dependencies")),
        has_rollout_without_group=any(_is_rollout_without_group(entry) for entry in strategies),
    )


def _is_rollout_without_group(strategy: Json) -> bool:
    match strategy:
        case {"name": "flexibleRollout", "parameters": dict(parameters)}:
            return parameters.get("groupId") is None
    return False
