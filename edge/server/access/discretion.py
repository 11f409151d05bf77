"""What a hardened key is told of a decision. The vendor has marked that on the decision itself."""

from dataclasses import dataclass, replace
from functools import cache

from edge.engine.compiler.rendering import Renderer
from edge.engine.types import Decision
from edge.server.access.keys import Access


def as_told(decision: Decision, access: Access) -> Decision | None:
    """None if, to this key, there is no such flag."""
    return _for_strangers(decision) if access.is_hardened else decision


def renderer_for(render: Renderer, access: Access) -> Renderer:
    if access.is_hardened and not isinstance(render, _Discreet):
        return _discreet(render)
    return render


def _for_strangers(decision: Decision) -> Decision | None:
    if decision.is_secret:
        return None
    if decision.public_native is not None:
        return replace(decision, native=decision.public_native)
    return decision


@dataclass(frozen=True, eq=False)
class _Discreet:
    render: Renderer

    def __call__(self, name: str, decision: Decision) -> bytes:
        told = _for_strangers(decision)
        return b"" if told is None else self.render(name, told)


# What a renderer has written is kept with the flags, so there is only one for each.
_discreet = cache(_Discreet)
