import hashlib
import itertools
import json
import shutil
import signal
import time
from pathlib import Path

import pytest
import redis as redis_client
import trustme

from tests.support.fixtures import TOKEN, environment
from tests.support.redis import RedisServer
from tests.support.stub import hydration
from tests.support.tokens import validating
from tests.support.tools import becomes, eventually, free_port
from tests.support.vendors import VENDORS, flags_on, upstream

every_vendor = pytest.mark.parametrize("vendor", VENDORS)
DAY = 86_400
DISK = {"directory": "state"}
WEB = "default:development.web"
FORMATS = sorted((Path(__file__).parents[1] / "backups").glob("format-*"))


@pytest.fixture(params=["directory", pytest.param("redis", marks=pytest.mark.slow)])
async def store(request, tmp_path):
    with RedisServer(tmp_path) as server:
        yield DISK if request.param == "directory" else {"redis_url": (await server.start()).url}


def writes(edge, result="ok"):
    return edge.metric("edge_backup_operations_total", operation="write", result=result)


@every_vendor
async def test_a_restart_with_the_upstream_down(start, stub, store, vendor):
    stub.document = flags_on(vendor, "old")
    first = await start(upstream(vendor, stub), backup=store)
    stub.document = flags_on(vendor, "a")
    await becomes(first.enabled, ["a"])
    await first.edge.stop()
    await stub.stop()
    for _ in range(2):
        edge = await start(upstream(vendor, stub), backup=store)
        assert await edge.enabled() == ["a"]
        await eventually(edge.error)
        assert (await edge.status())["source"] == "backup"
        assert await edge.metric("edge_source", source="backup") == 1
        assert await edge.metric("edge_data_age_seconds") > 0
        await edge.edge.stop()
    edge = await start(upstream(vendor, stub), backup=store)
    stub.document = flags_on(vendor, "b")
    await stub.start()
    await becomes(edge.enabled, ["b"])
    assert (await edge.status())["source"] == "upstream"


async def test_newer_flags_replace_our_own_backup_though_their_date_comes_out_earlier(
    start, stub, store, monkeypatch
):
    """Flags that are saved while the next ones compile get the date of those, give or take."""
    falling_dates = itertools.count(time.time(), -0.0001)
    monkeypatch.setattr("edge.sync.backup.dates.date_of", lambda age: next(falling_dates))
    stub.document = flags_on("unleash", "old")
    first = await start(upstream("unleash", stub), backup=store)
    await eventually(lambda: writes(first))
    stub.document = flags_on("unleash", "a")
    await becomes(first.enabled, ["a"])
    await first.edge.stop()
    await stub.stop()

    again = await start(upstream("unleash", stub), backup=store)
    assert await again.enabled() == ["a"]


@every_vendor
@pytest.mark.parametrize("fixtures", FORMATS, ids=lambda folder: folder.name)
async def test_every_format_still_opens(start, tmp_path, vendor, fixtures):
    shutil.copytree(fixtures, tmp_path / "state")
    edge = await start(
        environment(vendor=vendor, url="http://127.0.0.1:9", validate_tokens=True), backup=DISK
    )
    assert await edge.enabled(key=WEB if vendor == "unleash" else "web") == ["saved"]


async def test_tokens_are_kept_as_hashes_and_still_get_revoked(start, stub, tmp_path):
    stub.document = flags_on("unleash", "a")
    tokens = validating(stub, {WEB: ("frontend", ["default"])})
    settings = upstream("unleash", stub, validate_tokens=True)
    first = await start(settings, backup=DISK)
    await first.enabled(key=WEB)
    await first.edge.stop()
    (stored,) = (it.read_text() for it in tmp_path.glob("state/*.json"))
    assert WEB not in stored and TOKEN not in stored
    await stub.stop()
    edge = await start(settings, backup=DISK)
    assert [await edge.enabled(key=it) for it in (WEB, "*:development.new")] == [["a"], 503]
    del tokens[WEB]
    await stub.start()
    edge = await start(settings, backup=DISK)
    await becomes(lambda: edge.enabled(key=WEB), 401)


async def test_older_flags_never_overwrite_newer_ones(start, stub, store):
    stub.document = flags_on("unleash", "old")
    behind = await start(upstream("unleash", stub, poll_interval=999), backup=store)
    await eventually(lambda: writes(behind))
    stub.document = flags_on("unleash", "new")
    ahead = await start(upstream("unleash", stub, poll_interval=999), backup=store)
    await eventually(lambda: writes(ahead))
    await save_again(behind)
    await stub.stop()
    assert await (await start(upstream("unleash", stub), backup=store)).enabled() == ["new"]


@pytest.mark.parametrize(
    "other", [{"name": "other"}, {"token": "*:production.x"}, {"url": "http://127.0.0.1:9"}]
)
async def test_another_sources_backup_is_not_used(start, stub, other):
    await (await start(upstream("unleash", stub), backup=DISK)).edge.stop()
    await stub.stop()
    edge = await start(upstream("unleash", stub) | other, backup=DISK, ready=False)
    await eventually(
        lambda: edge.metric("edge_backup_operations_total", operation="read", result="ok")
    )
    assert await edge.code("/ready") == 503
    rotated = await start(upstream("unleash", stub, token="*:development.rotated"), backup=DISK)
    assert await rotated.enabled() == []


@pytest.mark.parametrize(
    ("old", "new", "replaced"),
    [(b"true", b"null", True), (b"}}", b"", True), (b'"format":1', b'"format":2', False)],
)
@pytest.mark.slow
async def test_a_damaged_backup_is_replaced_and_a_later_releases_is_left(
    start, stub, tmp_path, old, new, replaced
):
    stub.document = flags_on("unleash", "a")
    await (await start(upstream("unleash", stub), backup=DISK)).edge.stop()
    (path,) = tmp_path.glob("state/*.json")
    path.write_bytes(changed := path.read_bytes().replace(old, new))
    await stub.stop()
    edge = await start(upstream("unleash", stub), backup=DISK, ready=False)
    await eventually(lambda: edge.metric("edge_backup_operations_total", result="failed"))
    assert "was not used" in (await edge.status())["backup_error"]
    await stub.start()
    await eventually(lambda: writes(edge, "ok" if replaced else "failed"))
    assert (path.read_bytes() != changed) == replaced


@every_vendor
async def test_two_replicas_and_a_store_that_is_wiped_and_then_stalls(start, stub, redis, vendor):
    stub.document = flags_on(vendor)
    replicas = [
        await start(upstream(vendor, stub), backup={"redis_url": redis.url}) for _ in range(2)
    ]
    client = redis_client.Redis.from_url(redis.url)
    async with (
        replicas[0].stream("/changes", "web") as one,
        replicas[1].stream("/changes", "web") as two,
    ):
        await one.next(), await two.next()
        try:
            for name, trouble in (
                ("a", client.ping),
                ("b", client.flushall),
                ("c", lambda: redis.process.send_signal(signal.SIGSTOP)),
            ):
                trouble()
                stub.document = flags_on(vendor, name)
                assert await one.next() and await two.next()
                assert [await it.enabled() for it in replicas] == [[name]] * 2
                if name == "b":
                    await becomes(
                        lambda: [
                            list(json.loads(client.get(it))["parts"][0]["flags"])
                            for it in client.scan_iter()
                        ],
                        [["b"]],
                    )
        finally:
            redis.process.send_signal(signal.SIGCONT)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tls", "sentinel"])
async def test_redis_over_tls_and_behind_sentinel(start, stub, tmp_path, kind):
    ca, tls_port = trustme.CA(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "own.pem"
    )
    with RedisServer(tmp_path) as master, RedisServer(tmp_path) as sentinel:
        await master.start(
            "requirepass pw",
            f"tls-port {tls_port}",
            f"tls-cert-file {pem}",
            f"tls-key-file {pem}",
            "tls-auth-clients no",
        )
        await sentinel.start(
            f"sentinel monitor Flags 127.0.0.1 {master.port} 1",
            "sentinel auth-pass Flags pw",
            arguments=["--sentinel"],
        )
        store = {
            "tls": {"redis_url": f"rediss://:pw@127.0.0.1:{tls_port}/1", "redis_ca_file": "ca.pem"},
            "sentinel": {
                "redis_url": "redis://Flags",
                "redis_sentinels": [f"127.0.0.1:{sentinel.port}"],
                "redis_password": "pw",
            },
        }[kind]
        stub.document = flags_on("unleash", "a")
        await (await start(upstream("unleash", stub), backup=store)).edge.stop()
        await stub.stop()
        assert await (await start(upstream("unleash", stub), backup=store)).enabled() == ["a"]


async def test_a_maximum_age_fails_readiness_and_nothing_else(start, stub):
    edge = await start(upstream("unleash", stub, max_age=0.5))
    stub.fail_with(500)
    # Until a poll has failed, one that was under way could still make the flags fresh again.
    await eventually(edge.error)
    await becomes(lambda: edge.code("/ready"), 503)
    assert "max_age" in (await edge.get("/ready")).text
    assert await edge.enabled() == []
    stub.override = None
    await edge.ready()


async def save_again(edge):
    writer = edge.edge.sync._syncs["main"].backup_writer
    await writer.save()


async def test_a_replica_on_a_dead_stream_does_not_undo_a_change(start, stub):
    stub.greeting = lambda _: hydration(flags_on("unleash", "old"))
    stub.document = flags_on("unleash", "new")
    deaf = await start(upstream("unleash", stub), backup=DISK)
    fresh = await start(upstream("unleash", stub, sync="poll"), backup=DISK)
    await becomes(fresh.enabled, ["new"])
    await fresh.edge.stop()
    await save_again(deaf)
    await stub.stop()
    assert await (await start(upstream("unleash", stub), backup=DISK)).enabled() == ["new"]


async def test_a_replica_does_not_bring_back_a_token_that_another_saw_revoked(start, stub):
    tokens = validating(stub, {WEB: ("frontend", ["default"])})
    settings = upstream("unleash", stub, validate_tokens=True, token_recheck_interval=0.05)
    first = await start(settings, backup=DISK)
    await first.enabled(key=WEB)
    await save_again(first)
    second = await start(settings, backup=DISK)
    await eventually(lambda: writes(second))
    del tokens[WEB]
    await becomes(lambda: first.enabled(key=WEB), 401)
    await first.edge.stop()
    await save_again(second)
    await stub.stop()
    assert await (await start(settings, backup=DISK)).enabled(key=WEB) == 503


def stored_flags(folder):
    paths = folder.glob("state/*.json")
    return sorted(list(json.loads(path.read_text())["parts"][0]["flags"]) for path in paths)


@pytest.fixture
def set_clock_ahead(monkeypatch):
    """Offsets the date, which only this process sees."""
    real_time = time.time

    def set_ahead(seconds):
        monkeypatch.setattr(time, "time", lambda: real_time() + seconds)

    return set_ahead


@every_vendor
async def test_the_backup_follows_after_the_clock_is_put_back(
    start, stub, tmp_path, set_clock_ahead, vendor
):
    set_clock_ahead(DAY)
    stub.document = flags_on(vendor, "old")
    edge = await start(upstream(vendor, stub), backup=DISK)
    await becomes(lambda: stored_flags(tmp_path), [["old"]])

    set_clock_ahead(0)
    stub.document = flags_on(vendor, "new")
    await becomes(lambda: stored_flags(tmp_path), [["new"]])
    assert (await edge.status())["backup_error"] is None


async def test_a_backup_from_the_future_serves_but_is_not_fresh(
    start, stub, set_clock_ahead, caplog
):
    set_clock_ahead(DAY)
    stub.document = flags_on("unleash", "a")
    await (await start(upstream("unleash", stub), backup=DISK)).edge.stop()
    await stub.stop()

    set_clock_ahead(0)
    edge = await start(upstream("unleash", stub), backup=DISK)
    assert await edge.enabled() == ["a"]
    assert await edge.metric("edge_data_age_seconds") > DAY
    assert "date is in the future" in caplog.text


@pytest.mark.parametrize("step", [DAY, -DAY])
async def test_a_step_of_the_clock_changes_no_age(start, stub, set_clock_ahead, step):
    edge = await start(upstream("unleash", stub, poll_interval=999))
    age = await edge.metric("edge_data_age_seconds")
    set_clock_ahead(step)
    assert age < await edge.metric("edge_data_age_seconds") < DAY / 2


async def test_flags_that_lost_to_a_clock_a_little_ahead_are_saved_soon(
    start, stub, tmp_path, set_clock_ahead, monkeypatch
):
    monkeypatch.setattr("edge.sync.backup.writer.RESAVE_INTERVAL", DAY)
    monkeypatch.setattr("edge.sync.backup.dates.ALLOWED_SKEW_SECONDS", 1)
    set_clock_ahead(0.9)
    stub.document = flags_on("unleash", "old")
    await (await start(upstream("unleash", stub), backup=DISK)).edge.stop()

    set_clock_ahead(0)
    stub.document = flags_on("unleash", "new")
    await start(upstream("unleash", stub), backup=DISK)
    await becomes(lambda: stored_flags(tmp_path), [["new"]])


@pytest.mark.parametrize(
    ("vendor", "old", "new"),
    [
        ("unleash", "[]:development.old", "[]:development.new"),
        ("launchdarkly", "sdk-old", "sdk-new"),
        ("configcat", "old", "new"),
    ],
)
async def test_the_backup_outlasts_a_token_rotated_in_an_outage(start, stub, vendor, old, new):
    stub.document = flags_on(vendor, "a")
    first = await start(upstream(vendor, stub, token=old), backup=DISK)
    await stub.stop()
    await first.reload(upstream(vendor, stub, token=new), backup=DISK)
    await first.edge.stop()

    edge = await start(upstream(vendor, stub, token=new), backup=DISK)
    assert await edge.enabled() == ["a"]


@pytest.mark.parametrize(
    "other",
    [{"token": "other:development.x"}, {"query": "tag=x:y"}, {"more_tokens": ["b:development.x"]}],
)
async def test_a_reload_saves_no_flags_under_the_name_of_others(start, stub, tmp_path, other):
    stub.document = flags_on("unleash", "a")
    edge = await start(upstream("unleash", stub), backup=DISK)
    await eventually(lambda: writes(edge))
    await stub.stop()
    await edge.reload(upstream("unleash", stub, **other), backup=DISK)
    assert await edge.enabled() == ["a"]
    await edge.edge.stop()
    assert stored_flags(tmp_path) == [["a"]]


async def test_flags_that_were_taken_over_replace_no_backup(start, stub, tmp_path):
    for name in ("theirs", "ours"):
        stub.document = flags_on("launchdarkly", name)
        edge = await start(upstream("launchdarkly", stub, token=name), backup=DISK)
        await eventually(lambda edge=edge: writes(edge))
        if name == "theirs":
            await edge.edge.stop()

    await stub.stop()
    await edge.reload(upstream("launchdarkly", stub, token="theirs"), backup=DISK)
    await edge.edge.stop()
    assert stored_flags(tmp_path) == [["ours"], ["theirs"]]


async def test_a_reload_can_add_move_and_remove_the_store(start, stub, tmp_path):
    stub.document = flags_on("unleash", "a")
    edge = await start(upstream("unleash", stub))
    for folder in ("first", "state"):
        await edge.reload(upstream("unleash", stub), backup={"directory": folder})
        await eventually(lambda folder=folder: list(tmp_path.glob(f"{folder}/*.json")))

    await edge.reload(upstream("unleash", stub))
    stub.document = flags_on("unleash", "b")
    await becomes(edge.enabled, ["b"])
    await edge.edge.stop()
    assert stored_flags(tmp_path) == [["a"]]


async def test_the_first_release_can_read_what_is_written_now(start, stub, tmp_path):
    """It checks these five members, and passes over any other."""
    validating(stub, {WEB: ("frontend", ["default"])})
    edge = await start(upstream("unleash", stub, validate_tokens=True), backup=DISK)
    await edge.enabled(key=WEB)
    await edge.edge.stop()

    (path,) = tmp_path.glob("state/*.json")
    stored = json.loads(path.read_text())
    covered = json.dumps([stored["parts"], stored["tokens"]], separators=(",", ":"))
    assert stored["checksum"] == hashlib.sha256(covered.encode()).hexdigest()
    assert (stored["format"], stored["source"]) == (1, path.stem)
    assert {"role": "frontend", "projects": ["default"]} in stored["tokens"].values()
