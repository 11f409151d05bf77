"""Traffic as deployments have it. Each shape is a ratio of CPU time for a request, in one run."""

import copy
import json
import random
import statistics
from dataclasses import replace
from functools import partial

from bench import cases
from bench.measure import alternate, load
from bench.throughput import streamed
from tests.support import launchdarkly

REPORTED_FLAGS = 40


async def costs(servers_and_cases, folder, seconds):
    """The CPU time of a request, for each pair of a server and what is asked of it."""
    runs = {
        number: partial(load, server, case, folder)
        for number, (server, case) in enumerate(servers_and_cases)
    }
    results = await alternate(runs, seconds)
    return [1 / result.rate for result in results.values()]


async def cost_ratio(case, baseline, session, folder, seconds):
    """Each gets a server of its own."""
    async with (
        streamed(case, session, folder) as (_, server),
        streamed(baseline, session, folder) as (_, baseline_server),
    ):
        pairs = [(server, case), (baseline_server, baseline)]
        cost, baseline_cost = await costs(pairs, folder, seconds)
    return cost / baseline_cost


def in_projects(count):
    """`large`, dealt out so that each project's flags lie all over the order of names."""
    case = cases.unleash("large")
    for number, flag in enumerate(case.document["features"]):
        flag["project"] = f"p{number % count}"
    return case


def project_key(number):
    return f"p{number}:development.frontend"


def with_query(case, queries):
    """Each request with the next of these added to its query."""
    requests = []
    for (method, path, body), query in zip(case.requests, queries, strict=False):
        requests.append((method, f"{path}&{query}", body))
    return replace(case, requests=requests)


def report_of(case):
    """As Unleash's browser SDK sends it. One flag in five has been asked for its variant."""
    toggles = {}
    for number, flag in enumerate(case.document["features"][:REPORTED_FLAGS]):
        variants = {"control": 2} if number % 5 == 0 else {}
        toggles[flag["name"]] = {"yes": number % 4, "no": 1, "variants": variants}

    bucket = {"start": "2026-06-01T00:00:00.000Z", "stop": "2026-06-01T00:00:30.000Z"}
    body = {"bucket": bucket | {"toggles": toggles}, "appName": "shop", "instanceId": "browser"}
    request = ("POST", "/api/frontend/client/metrics", json.dumps(body, separators=(",", ":")))
    return replace(case, requests=[request])


async def scoped(session, folder, seconds):
    case = replace(in_projects(50), key=project_key(0))
    own_flags = [flag for flag in case.document["features"] if flag["project"] == "p0"]
    alone = replace(case, document=case.document | {"features": own_flags})

    ratio = await cost_ratio(case, alone, session, folder, seconds)
    return (
        f"`scoped`: a key that sees {len(own_flags)} of 3,500 flags",
        f"{ratio:.2f} times an environment of just those",
    )


async def many_keys(session, folder, seconds):
    first, *others = map(project_key, range(200))
    case = replace(in_projects(200), key=first, more_keys=tuple(others))

    # Projects differ, so the one key is that of the project with the median size of rules.
    sizes = dict.fromkeys(range(200), 0)
    for number, flag in enumerate(case.document["features"]):
        sizes[number % 200] += len(json.dumps(flag["strategies"])) * flag["enabled"]
    median = statistics.median_low((size, number) for number, size in sizes.items())[1]
    one_key = replace(case, key=project_key(median), more_keys=())

    async with streamed(case, session, folder) as (_, server):
        many, one = await costs([(server, case), (server, one_key)], folder, seconds)
    return "`many keys`: 200 project keys in turn", f"{many / one:.2f} times one key"


async def filtered(session, folder, seconds):
    case = cases.unleash("typical")
    half = "namePrefix=" + ",".join(f"team{number}." for number in range(6))
    narrowed = with_query(case, [half] * len(case.requests))

    async with streamed(case, session, folder) as (_, server):
        some, every = await costs([(server, narrowed), (server, case)], folder, seconds)
    return "`filtered`: half the flags, by prefix", f"{some / every:.2f} times all of them"


async def made_up_filters(session, folder, seconds):
    case = cases.unleash("large")
    rng = random.Random(1)
    names = [flag["name"] for flag in case.document["features"]]
    queries = ("flagNames=" + ",".join(rng.sample(names, 20)) for _ in case.requests)

    async with streamed(case, session, folder) as (_, server):
        pairs = [(server, with_query(case, queries)), (server, case)]
        some, every = await costs(pairs, folder, seconds)
    return (
        "20 flags of `large` by name, and other names in each request",
        f"{some / every:.2f} times all of them",
    )


async def dependent(session, folder, seconds):
    baseline = cases.unleash("typical")
    case = replace(baseline, document=copy.deepcopy(baseline.document))
    flags = case.document["features"]

    # Parents are targeted, so that each request has to evaluate them.
    candidates = [flag for number, flag in enumerate(flags) if number % 3 and flag["enabled"]]
    parents = [flag for flag in candidates if flag["strategies"][0]["constraints"]][:10]
    for number, child in enumerate(flags[::3]):
        child["dependencies"] = [{"feature": parents[number % 10]["name"], "enabled": True}]

    ratio = await cost_ratio(case, baseline, session, folder, seconds)
    return "`dependent`: a third of the flags have a parent", f"{ratio:.2f} times `typical`"


async def report(session, folder, seconds):
    case = cases.unleash("typical")
    async with streamed(case, session, folder) as (_, server):
        reporting, poll = await costs([(server, report_of(case)), (server, case)], folder, seconds)
    return (
        f"`report`: a browser's usage of {REPORTED_FLAGS} flags",
        f"{reporting / poll:.2f} times a poll of `typical`",
    )


async def mostly_hidden(session, folder, seconds):
    case = cases.launchdarkly("large")
    shown = dict(list(case.document["flags"].items())[::10])
    for name, flag in case.document["flags"].items():
        flag["clientSideAvailability"]["usingEnvironmentId"] = name in shown
    alone = replace(case, document=case.document | {"flags": shown})

    ratio = await cost_ratio(case, alone, session, folder, seconds)
    return (
        f"LaunchDarkly: browsers see {len(shown)} of 3,500 flags",
        f"{ratio:.2f} times an environment of just those",
    )


async def listed_segments(session, folder, seconds):
    baseline = cases.launchdarkly()
    case = replace(baseline, document=copy.deepcopy(baseline.document))
    for number in range(30):
        members = [f"user-{member}" for member in range(number, 50_000, 500)]
        rules = [{"clauses": [launchdarkly.clause("plan", "in", "enterprise")]}]
        segment = launchdarkly.segment(f"listed-{number}", included=members, rules=rules)
        case.document["segments"][segment["key"]] = segment
    for number, flag in enumerate(list(case.document["flags"].values())[::3]):
        in_segment = launchdarkly.in_segment(f"listed-{number % 30}")
        flag["rules"].insert(0, {"id": "listed", "variation": 1, "clauses": [in_segment]})

    ratio = await cost_ratio(case, baseline, session, folder, seconds)
    return (
        "LaunchDarkly: a third of the flags use one of 30 segments with lists of users",
        f"{ratio:.2f} times `launchdarkly`",
    )


async def two_workers(session, folder, seconds):
    case = cases.unleash("typical")
    async with (
        streamed(case, session, folder) as (_, one),
        streamed(case, session, folder, workers=2) as (_, two),
    ):
        pairs = [(two, case), (one, case), (two, report_of(case)), (one, report_of(case))]
        poll, single_poll, reporting, single_reporting = await costs(pairs, folder, seconds)
        memory = two.megabytes() / one.megabytes()
    return (
        "`workers = 2`, both on the one core",
        f"a poll costs {poll / single_poll:.2f} times as much, "
        f"a report {reporting / single_reporting:.2f} times, and memory {memory:.1f} times",
    )


SHAPE_SCENARIOS = (
    scoped,
    many_keys,
    filtered,
    dependent,
    report,
    mostly_hidden,
    listed_segments,
    made_up_filters,
    two_workers,
)
