"""Evaluation with plain values."""

from edge.engine.evaluating.reader import Reader
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context
from edge.vendors import VENDORS

NOW = 1_800_000_000.0


def compiled(vendor, payload):
    return Snapshot(VENDORS[vendor].read_file(payload), VENDORS[vendor].lower)


def decide(snapshot, attributes, draw=0.5):
    """Every flag's decision from the compiled path, after checking that the slow reader agrees."""
    context = Context(attributes, NOW, draw)
    decisions = snapshot.views.get(Scope()).decisions(context)
    reader = Reader(snapshot.flags, context)
    assert decisions == {
        flag.key.name: reader.trace(flag.key).decision for flag in snapshot.visible(Scope())
    }
    assert b"".join(snapshot.views.get(Scope()).render(context, _spelled)) == b"".join(
        _spelled(*name_and_decision) for name_and_decision in decisions.items()
    )
    return decisions


def _spelled(name, decision):
    return repr((name, decision)).encode()
