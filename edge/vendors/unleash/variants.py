"""Variants: their weights, payloads and overrides."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import orjson

from edge.engine.json_text import decode, encode_item
from edge.engine.tree import Split, Test
from edge.engine.types import Decision, Json
from edge.vendors.shapes import optional, optional_list, optional_texts, required
from edge.vendors.unleash import fields

_WEIGHT_LIMIT = 2**31


@dataclass(frozen=True)
class Variant:
    """One of the named results that a feature or a strategy chooses among."""

    name: str
    weight: int
    payload: dict[str, str] | None
    """Its type and text, as Unleash's SDKs get them."""
    value: Json
    """What other SDKs get: the decoded payload, or the name if there is no payload."""


class Override(NamedTuple):
    """Gives a variant to the contexts that pass a test, whatever the weights say."""

    test: Test
    variant: Variant


class FeatureVariants(NamedTuple):
    """A feature's own variants. They apply to each strategy that has none of its own."""

    variants: list[Variant]
    overrides: list[Override]
    stickiness: str


def read_feature_variants(feature: Json) -> FeatureVariants:
    entries = optional_list(feature, "variants")
    variants = [read_variant(entry) for entry in entries]

    overrides = []
    for entry, variant in zip(entries, variants, strict=True):
        for override in optional_list(entry, "overrides"):
            field = fields.given_field(required(override, "contextName", str))
            test = fields.one_of_test(field, optional_texts(override, "values"))
            overrides.append(Override(test, variant))

    # Every variant states a stickiness, but only the first one's counts.
    stickiness = "default"
    if entries:
        stickiness = optional(entries[0], "stickiness", "default")

    return FeatureVariants(variants, overrides, stickiness)


def read_variant(entry: Json) -> Variant:
    name = required(entry, "name", str)
    weight = required(entry, "weight", int)
    if not 0 <= weight < _WEIGHT_LIMIT:
        raise ValueError("a variant's weight is out of range")

    payload = entry.get("payload")
    if payload is None:
        return Variant(name, weight, payload=None, value=name)

    payload_type = required(payload, "type", str)
    text = required(payload, "value", str)
    return Variant(
        name=name,
        weight=weight,
        payload={"type": payload_type, "value": text},
        value=_decode_payload(payload_type, text),
    )


def _decode_payload(payload_type: str, text: str) -> Json:
    """The payload as a value of its type, or as text if it is not one."""
    if payload_type in ("json", "number"):
        with suppress(orjson.JSONDecodeError, TypeError):
            value = decode(text)
            # A reply nests the value further. What is then too deep to be written stays text.
            encode_item([[value]])
            return value

    # Some numbers, such as "+7" and "5.", are not JSON.
    if payload_type == "number":
        number = fields.finite_number(text)
        if number is not None:
            return number

    return text


def variant_outcome(
    variants: list[Variant],
    *,
    group: str,
    stickiness: str,
    decide: Callable[[Variant | None], Decision],
) -> Decision | Split:
    """A rule's outcome: a split by weight, or one decision if there is nothing to choose."""
    weighted = [variant for variant in variants if variant.weight > 0]
    if not weighted:
        return decide(None)
    if len(weighted) == 1:
        return decide(weighted[0])

    bounds = tuple(accumulate(variant.weight for variant in weighted))
    bucket = fields.variant_bucket(group, stickiness, total_weight=bounds[-1])
    decisions = tuple(decide(variant) for variant in weighted)
    return Split(bucket, bounds, decisions)
