"""Random rule trees, of shapes that no vendor makes, and random callers for them."""

import operator

from edge.engine import tree
from edge.engine.document import Document
from edge.engine.matchers import Compare, Contains, EndsWith, OneOf, Predicate, StartsWith
from edge.engine.scope import NameFilter, Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Decision, Reason, StoreStatus

WORDS = ["", "a", "ab", "b", "ba", "abc", "c"]
ATTRIBUTES = [
    tree.Attribute(name, lambda context, path: context.attributes.get(path), name) for name in "xy"
]
PROJECTS = ["web", "app", "ops"]
RELATIONS = [operator.lt, operator.le, operator.eq, operator.ge, operator.gt]


def read_bytes(context, name):
    return str(context.attributes[name] or "").encode() or None


HASHED = [tree.Attribute(name, read_bytes, name) for name in "xy"]


def each(raw):
    return None if raw == "c" else raw if isinstance(raw, list) else [raw]


def random_test(rng):
    items = tuple(rng.sample(WORDS, rng.randint(0, 3)))
    shapes = [
        OneOf(frozenset(items)),
        StartsWith(items),
        EndsWith(items),
        Contains(items),
        Predicate(str.isalpha),
    ]
    matcher = rng.choice(
        [*shapes, *(Compare(rng.choice(RELATIONS), rng.choice(WORDS)) for _ in range(3))]
    )
    return tree.Test(
        rng.choice(ATTRIBUTES), each, matcher, "", (), rng.random() < 0.5, rng.random() < 0.5
    )


def random_bucket(rng):
    return tree.Bucket(
        attribute=rng.choice(HASHED),
        hash=sum_of_bytes,
        salt=rng.choice([b"a", b"b"]),
        seed=rng.choice([0, 0, 1]),
        scale=rng.choice([3, 4, 4]),
        missing=rng.choice([0, tree.NO_BUCKET]),
    )


def sum_of_bytes(data, seed):
    return sum(data) + seed


def random_flags(rng, count, *, cycles=True, statuses=True):
    shared = [random_test(rng) for _ in range(3)]
    group = tree.Group("group", tuple(shared[:2]))
    # Shuffled, so that a flag may refer to those on either side of it in its block.
    keys = [tree.Key(tree.FLAG, str(number)) for number in rng.sample(range(count), count)]

    def decision():
        store_status = StoreStatus(rng.choice([1, 2]) if rng.random() < 0.05 and statuses else 0)
        fatal = rng.random() < 0.05
        return Decision(
            rng.randrange(1000), "", Reason.STATIC, fatal=fatal, store_status=store_status
        )

    def condition(targets):
        others = [
            rng.choice(shared),
            group,
            tree.Share(random_bucket(rng), 2),
            tree.Fixed(rng.random() < 0.7, ""),
        ]
        if targets:
            others.append(tree.Ref(rng.choice(targets), lambda found: found.value % 2 == 0, ""))
        return random_test(rng) if rng.random() < 0.4 else rng.choice(others)

    def rule(targets):
        bounds = rng.choice([(1, 1, 3), (1, 2, 4)])
        split = tree.Split(random_bucket(rng), bounds, (decision(), decision(), decision()))
        conditions = tuple(condition(targets) for _ in range(rng.choice([0, 1, 1, 2, 3, 12])))
        return tree.Rule("", conditions, rng.choice([decision(), split]))

    flags = {}
    for position, key in enumerate(keys):
        targets = keys if cycles else keys[:position]
        flags[key] = tree.Flag(
            key,
            rules=tuple(rule(targets) for _ in range(rng.randint(0, 4))),
            fallback=decision(),
            failure=Decision(1001, "", Reason.ERROR, fatal=True),
            project=rng.choice(PROJECTS),
            hidden_from=tuple(rng.sample(list(tree.Role), rng.choice([0, 0, 1, 2]))),
        )
    return flags


def snapshot_of(flags, previous=None):
    """A flag that is the very same object as in `previous` counts as unchanged."""

    def lower(key, view):
        view.has("flags", key.name)
        return flags[key]

    document = Document({key.name: b"%d" % id(flag) for key, flag in flags.items()})
    return Snapshot(document, lower, previous)


def random_attributes(rng):
    return {name: rng.choice([None, *WORDS, rng.sample(WORDS, rng.randint(0, 3))]) for name in "xy"}


def random_filter(rng):
    names = [str(number) for number in range(25)]
    return NameFilter(
        names=frozenset(rng.sample(names, rng.choice([0, 1, 12]))),
        prefixes=tuple(rng.sample(["", "1", "1", "2", "19", "5", "x"], rng.randint(0, 2))),
    )


def random_scope(rng):
    return Scope(
        role=rng.choice(list(tree.Role)),
        projects=rng.choice([None, frozenset(rng.sample([*PROJECTS, "none"], rng.randint(1, 2)))]),
        filters=tuple(random_filter(rng) for _ in range(rng.choice([0, 0, 1, 2]))),
    )
