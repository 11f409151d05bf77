"""Coverage-guided fuzzing with atheris.  python -m tests.fuzz TARGET SECONDS"""

import json
import logging
import random
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["edge"]):
    from tests.fuzz.targets import TARGETS

ODD_VALUES = [
    None,
    True,
    False,
    0,
    -1,
    1.5,
    2**63,
    -(2**63),
    1e308,
    "",
    "x",
    "/",
    "9" * 5000,
    [],
    {},
    [None],
    [[]],
    {"a": {}},
]


def mutate(data, max_size, seed):
    """Flipping bytes mostly breaks the JSON, so most of the time one value is changed instead."""
    rng = random.Random(seed)
    try:
        root = [json.loads(data)]
        places, holders = [], [root]
        for holder in holders:
            for name in holder if isinstance(holder, dict) else range(len(holder)):
                places.append((holder, name))
                holders += [holder[name]] if isinstance(holder[name], dict | list) else []
        (holder, name), (other, other_name) = rng.choice(places), rng.choice(places)
        match rng.randrange(6):
            case 0:
                return atheris.Mutate(data, max_size)
            case 1 if holder is not root:
                del holder[name]
            case 2:
                holder[name] = json.loads(json.dumps(other[other_name]))
            case 3 if isinstance(holder[name], str):
                holder[name] = atheris.Mutate(holder[name].encode(), 200).decode(errors="ignore")
            case _:
                holder[name] = rng.choice(ODD_VALUES)
        return json.dumps(root[0]).encode()[:max_size]
    except (ValueError, RecursionError):
        return atheris.Mutate(data, max_size)


def main(name, seconds):
    logging.disable(logging.CRITICAL)
    target, seeds = TARGETS[name]
    corpus = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    finds = Path(__file__).with_name("finds")
    finds.mkdir(exist_ok=True)
    options = [
        f"-max_total_time={seconds}",
        "-timeout=10",
        "-max_len=16384",
        "-seed=1",
        f"-artifact_prefix={finds}/{name}.",
    ]
    atheris.Setup(
        [sys.argv[0], *options, str(corpus)], lambda data: target(data), custom_mutator=mutate
    )
    atheris.Fuzz()


main(*sys.argv[1:])
