"""A strategy as the conditions that must all hold: its constraints, its segments and its own rule."""

import re
from collections.abc import Mapping
from functools import partial

from edge.dialects.javascript import as_text
from edge.engine.lowering import UNREADABLE, DocumentView, describe
from edge.engine.matchers import OneOf
from edge.engine.tree import Attribute, Condition, Fixed, Group, Share, Test
from edge.engine.types import Context, Json
from edge.plugins import Strategy
from edge.vendors.shapes import items, optional, required
from edge.vendors.unleash import fields
from edge.vendors.unleash.constraints import in_networks, lower_constraint

_STICKINESS = {"gradualRolloutUserId": "userId", "gradualRolloutSessionId": "sessionId"}


def parameters_of(strategy: Json) -> dict[str, str]:
    given: dict[str, Json] = optional(strategy, "parameters", {})
    return {name: as_text(value) for name, value in given.items() if value is not None}


class Strategies:
    def __init__(self, hostname: str, custom: Mapping[str, Strategy]) -> None:
        self._custom = custom
        self._hostname = hostname.lower()

    def conditions(
        self, strategy: Json, default_group: str, source: DocumentView
    ) -> tuple[Condition, ...]:
        return (
            *(
                lower_constraint(constraint, source)
                for constraint in items(strategy, "constraints")
            ),
            *(_segment(as_text(segment), source) for segment in items(strategy, "segments")),
            *self._own_rule(
                required(strategy, "name", str), parameters_of(strategy), default_group
            ),
        )

    def _own_rule(
        self, name: str, parameters: dict[str, str], default_group: str
    ) -> tuple[Condition, ...]:
        match name:
            case "default":
                return ()
            case "flexibleRollout":
                group = parameters.get("groupId", default_group)
                return _rollout(
                    parameters["rollout"], group, parameters.get("stickiness", "default")
                )
            case "gradualRolloutUserId" | "gradualRolloutSessionId":
                return _rollout(parameters["percentage"], parameters["groupId"], _STICKINESS[name])
            case "gradualRolloutRandom":
                return _rollout(parameters["percentage"], default_group, "random")
            case "userWithId":
                users = _listed(parameters["userIds"])
                return (
                    Test(
                        fields.field("userId"), fields.plain, OneOf(frozenset(users)), "IN", users
                    ),
                )
            case "remoteAddress":
                ranges = _listed(parameters["IPs"])
                return (
                    Test(
                        fields.field("remoteAddress"),
                        fields.address,
                        in_networks(ranges),
                        "IN_CIDR",
                        ranges,
                    ),
                )
            case "applicationHostname":
                hosts = _listed(parameters.get("hostNames", "").lower())
                return (Fixed(self._hostname in hosts, "this host's name is in hostNames"),)
        if name in self._custom:
            return (_custom(name, self._custom[name], parameters),)
        raise ValueError(f"the strategy {name!r} is unknown")


def _custom(name: str, passes: Strategy, parameters: dict[str, str]) -> Test:
    def read(context: Context, _: None) -> bool:
        return passes(
            parameters,
            {key: as_text(it) for key, it in context.attributes.items() if it is not None},
        )

    return Test(
        Attribute(f"custom strategy {name}", read),
        lambda it: (it,),
        OneOf(frozenset({True})),
        "passes",
        (),
    )


def _rollout(percentage: str, group: str, stickiness: str) -> tuple[Condition, ...]:
    if not re.fullmatch(r"\+?0*(100|[0-9]{1,2})", percentage):
        raise ValueError("its percentage is not a whole number from 0 to 100")
    if int(percentage) == 100 and stickiness in ("default", "random"):
        return ()
    return (Share(fields.rollout_bucket(group, stickiness), int(percentage)),)


def _listed(text: str) -> tuple[str, ...]:
    return tuple(entry.strip() for entry in text.split(","))


def _segment(segment_id: str, source: DocumentView) -> Group:
    segment = source.shared(f"segment {segment_id}", partial(_lower_segment, segment_id))
    if isinstance(segment, str):
        raise ValueError(segment)
    return segment


def _lower_segment(segment_id: str, source: DocumentView) -> Group | str:
    """Gives the fault instead of raising it, so that a bad segment too is read only once."""
    segment = source.get("segments", segment_id)
    if segment is None:
        return f"segment {segment_id} is missing"
    try:
        tests = tuple(
            lower_constraint(constraint, source) for constraint in items(segment, "constraints")
        )
    except UNREADABLE as error:
        return f"in segment {segment_id}, {describe(error)}"
    return Group(f"segment {segment.get('name') or segment_id}", tests)
