"""Usage on its way upstream: bad batches, outages, reloads and stops, for each vendor."""

import asyncio
import itertools
import time

import pytest
from aiohttp import web

from edge.config.build import Builder
from tests.support.connection import request
from tests.support.fixtures import TOKEN
from tests.support.tools import PATIENCE, becomes, eventually
from tests.support.unleash import report
from tests.support.usage import totals
from tests.support.vendors import flags_on, upstream

pytestmark = [pytest.mark.slow, pytest.mark.on_all_versions]

INTERVAL = 0.02
NEVER = 10**6
# A backend SDK's report would also bring a post for the list of apps.
UNLEASH_REPORTS = "/api/frontend/client/metrics"


class Rig:
    """An instance, and an upstream that answers each post of usage as `answer` says."""

    def __init__(self, vendor, *, stub, start, folder):
        self.vendor = vendor
        self.stub = stub
        self.answer = lambda seen: 202
        self.posts = []
        self.accepted = []
        self._start = start
        self._folder = folder
        stub.document = flags_on(vendor, "a")
        stub.override = self._respond

    async def start(self, **settings):
        tables = self._tables(**settings)
        self.edge = await self._start(*tables.pop("environments"), **tables)

    async def reload(self, **settings):
        await self.edge.edge.reload(Builder(self._folder).config(self._tables(**settings)))

    async def report(self, name, units=1):
        if self.vendor == "unleash":
            body = report({name: (units, 0)})
            answer = await self.edge.post(UNLEASH_REPORTS, "web", body)
        else:
            answer = await self.edge.post("/bulk", "server", [{"key": name}] * units)
        assert answer.status == 202

    async def report_batches(self, names):
        """Reports one unit for each name, which cannot share a batch with another."""
        if self.vendor == "launchdarkly":
            for name in names:
                headers = {"X-LaunchDarkly-Tags": name}
                await self.edge.post("/bulk", "server", [{"key": name}], headers)
            return

        for name in names:
            body = report({name: (1, 0)})
            # Written as JSON, each of these characters takes six bytes.
            variants = {f"{number}".ljust(255, "\x01"): 0 for number in range(40)}
            body["bucket"]["toggles"][name]["variants"] = variants
            await self.edge.post(UNLEASH_REPORTS, "web", body)

    async def posts_arrive(self, count):
        wanted = len(self.posts) + count
        await eventually(lambda: len(self.posts) >= wanted)

    async def reaches(self, *, sent, dropped=0):
        await becomes(lambda: totals(self.edge), {"sent": sent, "dropped": dropped})

    async def report_until(self, condition):
        """Keeps good usage coming, and returns how many units that took."""
        numbers = itertools.count()

        async def report_once():
            await self.report(f"good-{next(numbers)}")
            return condition()

        await eventually(report_once)
        return next(numbers)

    def _tables(self, *, queue_bytes=2**25, stop_time=PATIENCE, key_header="Authorization", **more):
        settings = {"usage_interval": INTERVAL, "poll_interval": NEVER, "sync": "poll", **more}
        return {
            "server": {"host": "127.0.0.1", "port": 0, "drain_timeout": stop_time},
            "environments": [upstream(self.vendor, self.stub) | settings],
            "limits": {"usage_queue_bytes": queue_bytes},
            "upstream": {"timeout": NEVER, "key_header": key_header},
        }

    def _respond(self, seen):
        if seen.method != "POST" or seen.path.endswith("/register"):
            return None
        self.posts.append(seen)
        answer = self.answer(seen)
        if answer == 202:
            self.accepted.append(seen)
        return web.Response(status=answer) if isinstance(answer, int) else answer


@pytest.fixture(params=["unleash", "launchdarkly"])
def rig(request, stub, start, tmp_path):
    yield (rig := Rig(request.param, stub=stub, start=start, folder=tmp_path))
    rig.answer = lambda seen: 202


only_launchdarkly = pytest.mark.parametrize("rig", ["launchdarkly"], indirect=True)
only_unleash = pytest.mark.parametrize("rig", ["unleash"], indirect=True)


def fail_the_bad(seen):
    return 500 if b"bad" in seen.body else 202


def hang_the_bad(seen):
    return asyncio.sleep(NEVER) if b"bad" in seen.body else 202


def busy(seconds, status=503):
    return web.Response(status=status, headers={"Retry-After": str(seconds)})


async def test_a_lone_bad_batch_is_kept_until_others_succeed_and_then_given_up(rig, caplog):
    rig.answer = fail_the_bad
    await rig.start()
    await rig.report("bad", 5)
    await rig.posts_arrive(15)
    assert totals(rig.edge) == {"sent": 0, "dropped": 0}

    good = await rig.report_until(lambda: totals(rig.edge)["dropped"])
    await rig.reaches(sent=good, dropped=5)
    assert caplog.text.count("must wait") == 1
    assert caplog.text.count("kept failing while others succeeded") == 1


async def test_bad_batches_at_the_head_of_the_line_are_not_taken_for_an_outage(rig):
    rig.answer = fail_the_bad
    await rig.start(usage_interval=NEVER)
    await rig.report_batches([f"bad-{n}" for n in range(10)] + [f"good-{n}" for n in range(10)])
    await rig.reload()
    await rig.reaches(sent=10)


async def test_posts_that_hang_hold_up_no_other(rig):
    rig.answer = hang_the_bad
    await rig.start(stop_time=0.1)
    await rig.report_batches(f"bad-{n}" for n in range(12))
    await eventually(lambda: len(rig.posts) == 12)
    await rig.report("good", 3)
    await rig.reaches(sent=3)

    await rig.edge.edge.stop()
    assert totals(rig.edge) == {"sent": 3, "dropped": 12}
    assert len(rig.posts) == 13


@only_launchdarkly
@pytest.mark.parametrize("retry_after", [0, 500])
async def test_events_flow_while_only_diagnostics_fail(rig, retry_after):
    rig.answer = lambda seen: busy(retry_after) if seen.path == "/diagnostic" else 202
    await rig.start(queue_bytes=20_000)
    for _ in range(60):
        await rig.edge.post("/diagnostic", "server", {"kind": "diagnostic", "pad": "x" * 400})
    await eventually(lambda: rig.posts)

    await rig.report("good", 100)
    await becomes(lambda: totals(rig.edge)["sent"], 100)
    if not retry_after:
        await rig.report_until(lambda: totals(rig.edge)["dropped"] == 60)


@only_launchdarkly
async def test_events_are_kept_while_only_diagnostics_succeed(rig):
    rig.answer = lambda seen: 503 if seen.path == "/bulk" else 202
    await rig.start()
    await rig.report("kept", 5)

    diagnostics = 0
    while len(rig.stub.calls("/bulk")) < 15:
        await rig.edge.post("/diagnostic", "server", {"kind": "diagnostic"})
        diagnostics += 1
        await rig.reaches(sent=diagnostics)

    rig.answer = lambda seen: 202
    await rig.reaches(sent=diagnostics + 5)


@pytest.mark.parametrize("count", [1500, 10_000])
async def test_a_large_report_counts_though_its_caller_hangs_up(rig, count):
    await rig.start()
    names = [f"f{number}" for number in range(count)]
    sent = request("/bulk", "server", [{"key": name} for name in names])
    if rig.vendor == "unleash":
        body = {"appName": "a", "bucket": {"toggles": {name: {"yes": 1} for name in names}}}
        sent = request("/api/client/metrics", "server", body)

    # The caller goes as soon as its report is being read.
    _, writer = await asyncio.open_connection("127.0.0.1", rig.edge.edge.port)
    sync = rig.edge.edge.state.services.upstreams
    report_usage = sync.report_usage

    async def hang_up_and_report(*arguments):
        writer.close()
        await asyncio.sleep(0.001)
        await report_usage(*arguments)

    sync.report_usage = hang_up_and_report
    writer.write(sent)
    await rig.reaches(sent=count)


@pytest.mark.parametrize("status", [401, 403, 408, 429, 503])
async def test_nothing_is_given_up_in_an_outage(rig, status):
    await rig.start()
    await rig.report("before")
    await rig.reaches(sent=1)

    rig.answer = lambda seen: status
    await rig.report("during", 4)
    await rig.posts_arrive(12)
    rig.answer = lambda seen: 202
    await rig.reaches(sent=5)


async def test_an_outage_that_ends_between_two_batches_costs_neither(rig):
    def recover_with_the_second(seen):
        first_is_last_to_fail = b"first" in seen.body and len(rig.accepted) == 1 and not late
        if first_is_last_to_fail:
            late.append(seen)
            return 503
        return 202 if rig.accepted or b"second" in seen.body else 503

    late = []
    rig.answer = recover_with_the_second
    await rig.start()
    await rig.report("first")
    await rig.posts_arrive(12)
    await rig.report("second")
    await rig.reaches(sent=2)


async def test_a_dead_upstream_is_not_hammered(rig):
    await rig.start()
    await rig.report("before")
    await rig.reaches(sent=1)
    await rig.reload(usage_interval=NEVER)
    rig.answer = lambda seen: 503
    await rig.report_batches(f"batch-{n}" for n in range(40))

    began = time.monotonic()
    await rig.reload()
    await rig.posts_arrive(140)
    rounds = (time.monotonic() - began) / INTERVAL + 2
    assert len(rig.posts) <= 1 + 40 + 3 * rounds

    rig.answer = lambda seen: 202
    await rig.reaches(sent=41)


async def test_one_round_delivers_a_whole_backlog(rig, clock):
    rig.answer = lambda seen: 500 if b"bad" in seen.body else 400 if b"odd" in seen.body else 202
    await rig.start(usage_interval=1000)
    names = ["bad"] + [f"odd-{n}" for n in range(5)] + [f"good-{n}" for n in range(30)]
    await rig.report_batches(names)
    await clock.advance(1000, step=1000)
    await rig.reaches(sent=30, dropped=5)


@only_unleash
async def test_counts_go_on_being_summed_in_an_outage(rig):
    rig.answer = lambda seen: 503
    await rig.start(queue_bytes=10_000)
    for _ in range(30):
        await rig.report("a")
        await rig.posts_arrive(1)
        await asyncio.sleep(INTERVAL)

    rig.answer = lambda seen: 202
    await rig.reaches(sent=30)


async def test_waiting_batches_count_toward_the_limit_until_they_are_sent(rig):
    rig.answer = lambda seen: 503
    await rig.start(queue_bytes=2000)
    reported = await rig.report_until(lambda: len({post.body for post in rig.posts}) >= 2)
    for number in range(100):
        await rig.report(f"more-{number}")
    await rig.posts_arrive(60)
    reported += await rig.report_until(lambda: len(rig.posts) > 100) + 100

    rig.answer = lambda seen: 202
    await becomes(lambda: sum(totals(rig.edge).values()), reported)
    assert len(rig.accepted) <= 4

    dropped = totals(rig.edge)["dropped"]
    for number in range(1, 11):
        await rig.report("after")
        await rig.reaches(sent=reported - dropped + number, dropped=dropped)


async def test_bad_batches_that_fill_the_queue_do_not_keep_good_usage_out(rig):
    rig.answer = fail_the_bad
    await rig.start(queue_bytes=800)
    await rig.report("bad")
    await rig.posts_arrive(1)
    await rig.report("good")
    assert totals(rig.edge)["dropped"] == 1

    await rig.report_until(lambda: totals(rig.edge)["sent"])


async def test_retry_after_is_obeyed_also_by_newer_usage(rig, clock, caplog):
    times = []

    def busy_at_first(seen):
        times.append(asyncio.get_running_loop().time())
        return busy(300) if len(times) == 1 else 202

    rig.answer = busy_at_first
    await rig.start()
    await rig.report("first")
    await rig.posts_arrive(1)
    await eventually(lambda: "must wait" in caplog.text)
    await rig.report("second")
    await clock.advance(310, step=10)
    await rig.reaches(sent=2)
    assert times[1] - times[0] >= 300


async def test_a_429_ends_the_round(rig, clock, caplog):
    rig.answer = lambda seen: 429 if rig.accepted else 202
    await rig.start(usage_interval=1000, stop_time=0.1)
    await rig.report_batches(f"batch-{n}" for n in range(30))
    await clock.advance(1000, step=1000)
    await eventually(lambda: "429" in caplog.text)
    for _ in range(30):
        await rig.edge.get("/ready")
    assert len(rig.posts) <= 1 + 8


async def test_raising_the_limit_in_an_outage_loses_nothing(rig):
    rig.answer = lambda seen: 503
    await rig.start(queue_bytes=3000)
    await rig.report("waiting", 10)
    await rig.posts_arrive(1)
    await rig.report("queued", 10)

    await rig.reload(queue_bytes=1_000_000)
    for number in range(100):
        await rig.report(f"more-{number}")
    await rig.posts_arrive(10)
    rig.answer = lambda seen: 202
    await rig.reaches(sent=120)


async def test_a_lowered_limit_keeps_what_is_queued_and_refuses_more(rig):
    await rig.start(usage_interval=NEVER)
    for number in range(50):
        await rig.report(f"flag-{number}")
    await rig.reload(usage_interval=NEVER, queue_bytes=1000)
    await rig.report("more", 3)

    await rig.edge.edge.stop()
    assert totals(rig.edge) == {"sent": 50, "dropped": 3}


async def test_waiting_batches_go_out_with_the_new_token_and_header(rig):
    token = TOKEN + "-renewed"
    rig.answer = lambda seen: 202 if seen.headers.get("X-Key") == token else 503
    await rig.start()
    await rig.report("a", 2)
    await rig.posts_arrive(1)

    await rig.reload(token=token, key_header="X-Key")
    await rig.reaches(sent=2)
    assert "Authorization" not in rig.accepted[0].headers


@only_launchdarkly
async def test_waiting_events_go_to_a_new_events_url_under_the_same_id(rig, new_stub):
    rig.answer = lambda seen: 503
    await rig.start()
    await rig.report("a", 2)
    await rig.posts_arrive(1)

    elsewhere = await new_stub()
    await rig.reload(events_url=elsewhere.url)
    await rig.reaches(sent=2)
    ids = {post.headers["X-LaunchDarkly-Payload-ID"] for post in rig.posts + elsewhere.seen}
    assert len(ids) == 1


@only_unleash
async def test_waiting_counts_go_out_with_new_credentials_in_the_url(rig):
    rig.answer = lambda seen: 202 if "Authorization" in seen.headers else 503
    await rig.start(key_header="X-Key")
    await rig.report("a", 2)
    await rig.posts_arrive(1)

    await rig.reload(key_header="X-Key", url=rig.stub.url.replace("://", "://user:password@"))
    await rig.reaches(sent=2)


async def test_a_new_interval_does_not_wait_out_the_old_one(rig):
    await rig.start(usage_interval=NEVER)
    await rig.reload(usage_interval=INTERVAL)
    await rig.report("a")
    await rig.reaches(sent=1)


async def test_reloads_do_not_put_delivery_off(rig, clock):
    await rig.start(usage_interval=1000)
    await rig.report("a")
    for _ in range(2):
        await rig.reload(usage_interval=1000)
        await clock.advance(500, step=500)
    await rig.reaches(sent=1)


async def test_a_stop_tries_again_beside_a_post_that_hangs(rig, clock):
    def hang_or_fail_once(seen):
        if b"bad" in seen.body:
            return asyncio.sleep(NEVER)
        return 202 if [post.body for post in rig.posts].count(seen.body) > 1 else 503

    rig.answer = hang_or_fail_once
    await rig.start(usage_interval=NEVER, stop_time=1000)
    await rig.report_batches(["bad"] + [f"good-{n}" for n in range(20)])
    stopping = asyncio.create_task(rig.edge.edge.stop())
    await rig.reaches(sent=20)

    await clock.advance(1000, step=1000)
    await stopping
    assert totals(rig.edge) == {"sent": 20, "dropped": 1}


async def test_a_stop_sends_what_an_outage_held_back(rig):
    rig.answer = lambda seen: 503
    await rig.start()
    reported = await rig.report_until(lambda: len({post.body for post in rig.posts}) >= 5)
    await rig.reload(usage_interval=NEVER)
    await rig.report("last")

    rig.answer = lambda seen: 202
    await rig.edge.edge.stop()
    assert totals(rig.edge) == {"sent": reported + 1, "dropped": 0}


@pytest.mark.parametrize(("retry_after", "sent"), [(1, 3), (500, 0)])
async def test_a_stop_waits_out_only_a_short_retry_after(rig, retry_after, sent):
    rig.answer = lambda seen: busy(retry_after) if len(rig.posts) == 1 else 202
    await rig.start(usage_interval=NEVER, stop_time=NEVER)
    await rig.report("a", 3)

    await asyncio.wait_for(rig.edge.edge.stop(), PATIENCE)
    assert totals(rig.edge) == {"sent": sent, "dropped": 3 - sent}
