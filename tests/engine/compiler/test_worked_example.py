"""The worked example at the top of engine/compiler/block.py, checked against the real engine.

The flags, the context and the expected numbers are all read from that text.
"""

import operator
import re
from itertools import groupby
from typing import NamedTuple

import pytest

from edge.engine import tree
from edge.engine.compiler import block
from edge.engine.document import Document
from edge.engine.evaluating import view
from edge.engine.evaluating.reader import Reader
from edge.engine.matchers import Compare, OneOf
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context, Decision, Reason

TEXT = block.__doc__
PROSE = " ".join(TEXT.split())
RELATIONS = {">=": operator.ge, "<": operator.lt}


class SlotRow(NamedTuple):
    slot: int
    flag: str
    rule: str
    bound: int | None
    decision: str


def table_rows(pattern):
    """The groups of each indented line that matches. There must be some."""
    rows = re.findall(rf"^    {pattern}$", TEXT, re.MULTILINE)
    assert rows, f"the docstring has no line like {pattern}"
    return rows


def numbers_in(sentence):
    """The numbers that the prose has where `sentence` has a #."""
    pattern = re.escape(sentence).replace(r"\#", r"(\d+)")
    found = re.search(pattern, PROSE)
    assert found, f"the docstring no longer says: {sentence}"
    return [int(number) for number in found.groups()]


def documented_slots():
    rows = []
    pattern = r"(\d+) +(\w+)  +(\S.*?)  +(?:below (\d+) +)?(\w+)"
    for slot, flag, rule, bound, decision in table_rows(pattern):
        rows.append(
            SlotRow(
                slot=int(slot),
                flag=flag,
                rule=rule,
                bound=int(bound) if bound else None,
                decision=decision,
            )
        )
    return rows


def documented_masks():
    """Each mask by name. One that is written twice must be the same both times."""
    masks = {}
    width = len(documented_slots())
    for name, written in table_rows(r"(\w+(?:, layer \d)?)  +([01](?: +[01]\b)+)(?:  .*)?"):
        digits = written.replace(" ", "")
        assert len(digits) == width, name
        mask = int(digits, base=2)
        assert masks.setdefault(name, mask) == mask, name
    return masks


def documented_context():
    (line,) = table_rows(r"(\w+ = .*)")
    attributes = dict(pair.split(" = ") for pair in line.split(", "))
    return Context(attributes, now=0, random_number=0)


def read_attribute(context, name):
    return context.attributes[name]


def read_bytes(context, name):
    return context.attributes[name].encode()


def parse_text(raw):
    return [raw]


def parse_number(raw):
    return [int(raw)]


def build_test(text):
    name, relation, operand = text.split(" ", maxsplit=2)
    if relation == "in":
        parse = parse_text
        matcher = OneOf(frozenset(operand.split(", ")))
    else:
        parse = parse_number
        matcher = Compare(RELATIONS[relation], int(operand))

    attribute = tree.Attribute(name, read_attribute, name)
    return tree.Test(attribute, parse, matcher, operator=relation, operands=[operand])


def build_decision(row):
    return Decision(row.decision, variant="", reason=Reason.STATIC)


def build_rule(rows):
    """A rule from its rows: one, or one for each share of a split."""
    tests = tuple(build_test(text) for text in rows[0].rule.split(" and "))
    if rows[0].bound is None:
        return tree.Rule("", tests, build_decision(rows[0]))

    # The example gives the bucket itself, so this hash only reads the number.
    (highest,) = numbers_in("a bucket from 0 to #")
    bucket = tree.Bucket(
        attribute=tree.Attribute("bucket", read_bytes, "bucket"),
        hash=lambda data, seed: int(data),
        salt=b"",
        seed=0,
        scale=highest + 1,
    )
    bounds = tuple(row.bound for row in rows)
    decisions = tuple(build_decision(row) for row in rows)
    return tree.Rule("", tests, tree.Split(bucket, bounds, decisions))


def build_flag(key, _view):
    *rule_rows, fallback_row = [row for row in documented_slots() if row.flag == key.name]
    assert fallback_row.rule == "otherwise"

    rows_by_rule = []
    for row in rule_rows:
        if row.rule == "(the same rule)":
            rows_by_rule[-1].append(row)
        else:
            rows_by_rule.append([row])

    rules = tuple(build_rule(rows) for rows in rows_by_rule)
    return tree.Flag(key, rules, build_decision(fallback_row))


def render(name, decision):
    return f"{name}={decision.value};".encode()


def chosen_slots(compiled, context):
    return view.chosen_slots(compiled, context, compiled.visibility.seen_by(Scope()))


@pytest.fixture
def snapshot():
    document = Document({row.flag: b"" for row in documented_slots()})
    return Snapshot(document, build_flag)


@pytest.fixture
def compiled(snapshot):
    (only_block,) = snapshot._blocks
    return only_block


def test_the_slots(compiled):
    actual = []
    for slot, flag in enumerate(compiled.flag_at):
        actual.append((slot, flag.key.name, compiled.decisions[slot].value))

    assert actual == [(row.slot, row.flag, row.decision) for row in documented_slots()]


def test_the_headings_of_the_masks(compiled):
    groups = []
    for _, slots in groupby(reversed(range(compiled.width)), key=compiled.flag_at.__getitem__):
        groups.append(" ".join(map(str, slots)))

    for heading in table_rows(r"slot +(\d.*)"):
        assert re.split(r"  +", heading) == groups


def test_every_mask(snapshot, compiled, monkeypatch):
    context = documented_context()
    actual = {
        "rule_starts": compiled.rule_starts,
        "flag_starts": compiled.flag_starts,
        "rollouts": compiled.rounds[0].rules,
    }

    for reader, name, ruled_out in compiled.columns:
        mask = ruled_out(reader(context, name))
        upper_layer, lower_layer = divmod(mask, 1 << compiled.width)
        if upper_layer:
            actual[f"{name}, layer 0"] = lower_layer
            actual[f"{name}, layer 1"] = upper_layer
        else:
            actual[name] = mask

    # The evaluator is caught on either side of its rounds.
    take_rounds = view._take_rounds

    def record_rounds(block, context, standing, slots):
        actual["standing"] = standing
        actual["hashed"] = take_rounds(block, context, standing, slots)
        return actual["hashed"]

    monkeypatch.setattr(view, "_take_rounds", record_rounds)
    actual["chosen"] = chosen_slots(compiled, context)
    actual["flips"] = actual["standing"] ^ actual["hashed"]
    actual["difference"] = actual["hashed"] - compiled.flag_starts

    assert actual == documented_masks()
    assert actual["chosen"] == actual["hashed"] & ~actual["difference"]


def test_where_a_layer_lies(compiled):
    slot, layer, bit = numbers_in("slot # of layer # is bit #")

    assert bit == layer * compiled.width + slot
    assert documented_masks()[f"seats, layer {layer}"] == 1 << slot
    assert numbers_in("The rule in slot # tests `seats` twice") == [slot]


def test_the_notes_beside_the_layers():
    context = documented_context()
    rules = [row.rule for row in documented_slots()]
    documented_tests = " and ".join(rules).split(" and ")

    for name, value, note in table_rows(r"(\w+), layer \d[ 01]+  (\d+) (.*)"):
        assert value == context.attributes[name]
        for verdict, comparison in re.findall(r'(fails|passes) "(.*?)"', note):
            text = f"{name} {comparison}"
            assert text in documented_tests
            assert build_test(text).holds(context) == (verdict == "passes")


def test_the_round(compiled):
    slot, bucket = numbers_in("The rule in slot # hashes the user. Bucket # is past both bounds")
    (skipped_from,) = numbers_in("From # up there is none, and the rule is skipped")
    (only_round,) = compiled.rounds

    assert bucket == int(documented_context().attributes["bucket"])
    assert bucket >= skipped_from
    assert only_round.flips(1 << slot, b"%d" % skipped_from) == 1 << slot
    assert only_round.flips(1 << slot, b"%d" % (skipped_from - 1)) == 0b11 << slot


def test_the_reply(snapshot, compiled):
    context = documented_context()
    chosen = chosen_slots(compiled, context).to_bytes(2, "little")
    pieces = snapshot.views.get(Scope()).render(context, render)

    actual = []
    for number, (byte, piece) in enumerate(zip(chosen, pieces, strict=True)):
        lowest = number * 8
        highest = min(lowest + 8, compiled.width) - 1
        heading = f"byte {number}, slots {highest} to {lowest}"
        actual.append((heading, f"{byte:08b}", piece.decode()))

    assert actual == table_rows(r"(byte .*?)  +([01]{8}) +(\S+)")


def test_walking_the_rules_gives_the_same_reply(snapshot):
    context = documented_context()
    reader = Reader(snapshot.flags, context)
    walked = [render(key.name, reader.trace(key).decision) for key in snapshot.flags]

    assert b"".join(walked) == b"".join(snapshot.views.get(Scope()).render(context, render))
