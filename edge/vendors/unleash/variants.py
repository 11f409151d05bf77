"""Variants: their weights, payloads and overrides."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate

import orjson

from edge.engine.matchers import OneOf
from edge.engine.tree import Split, Test
from edge.engine.types import Decision, Json
from edge.vendors.shapes import items, optional, required, texts
from edge.vendors.unleash import fields


@dataclass(frozen=True)
class Variant:
    name: str
    weight: int
    payload: dict[str, str] | None
    value: Json


def read_variant(variant: Json) -> Variant:
    name, weight = required(variant, "name", str), required(variant, "weight", int)
    if not 0 <= weight < 2**31:
        raise ValueError("a variant's weight is out of range")
    if variant.get("payload") is None:
        return Variant(name, weight, None, name)
    kind, text = (
        required(variant["payload"], "type", str),
        required(variant["payload"], "value", str),
    )
    return Variant(name, weight, {"type": kind, "value": text}, _decoded(kind, text))


def _decoded(kind: str, text: str) -> Json:
    if kind in ("json", "number"):
        with suppress(orjson.JSONDecodeError, orjson.JSONEncodeError):
            value = orjson.loads(text)
            # What is nested too deep to be written again stays text.
            orjson.dumps([[[value]]])
            return value
    number = fields.finite_number(text) if kind == "number" else None
    return number[0] if number else text


def choose(
    variants: list[Variant],
    group: str,
    stickiness: str,
    decide: Callable[[Variant | None], Decision],
) -> Decision | Split:
    weighted = [variant for variant in variants if variant.weight]
    if len(weighted) < 2:
        return decide(weighted[0] if weighted else None)
    bounds = tuple(accumulate(variant.weight for variant in weighted))
    return Split(
        fields.variant_bucket(group, stickiness, bounds[-1]), bounds, tuple(map(decide, weighted))
    )


def overrides(variants: list[Json]) -> Iterator[tuple[Test, Variant]]:
    for variant in variants:
        for override in items(variant, "overrides"):
            attribute = fields.given_field(required(override, "contextName", str))
            values = texts(override, "values")
            yield (
                Test(attribute, fields.plain, OneOf(frozenset(values)), "IN", values),
                read_variant(variant),
            )


def first_stickiness(variants: list[Json]) -> str:
    return optional(variants[0], "stickiness", "default") if variants else "default"
