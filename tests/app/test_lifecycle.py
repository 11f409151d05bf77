"""Reload and drain, in a real process."""

import asyncio
import signal
import time

import pytest

from edge.config.model import Config
from tests.support.fixtures import Caller
from tests.support.process import serving
from tests.support.tools import PATIENCE, becomes, eventually, free_port, replace_text
from tests.support.unleash import document, feature, report

pytestmark = pytest.mark.slow


@pytest.fixture
def drain_delay():
    """So long that a drain ends only when the test sends a second signal."""
    return 3600


@pytest.fixture
async def live(tmp_path, stub, session, drain_delay):
    port, stub.document = free_port(), document(feature("a"))
    (tmp_path / "token").write_text("first\n")
    (tmp_path / "keys").write_text("web\nleaving\n")
    (tmp_path / "edge.toml").write_text(f"""
        backup = {{ directory = "state" }}
        [server]
        host = "127.0.0.1"
        port = {port}
        drain_delay = {drain_delay}
        drain_timeout = {PATIENCE}
        [[environments]]
        name = "main"
        vendor = "unleash"
        url = "{stub.url}"
        token_file = "token"
        poll_interval = 0.1
        frontend_keys_file = "keys"
    """)
    with serving(tmp_path / "log", "serve", "--config", tmp_path / "edge.toml") as process:
        yield await Caller(session, f"http://127.0.0.1:{port}").ready(), process
        process.send_signal(signal.SIGINT)
        await asyncio.to_thread(process.wait)


async def test_reloads_drop_no_request(live, stub, tmp_path):
    edge, process = live
    config = tmp_path / "edge.toml"
    log = tmp_path / "log"
    answers = []

    async def ask_steadily():
        while True:
            answers.append(await edge.enabled())
            await asyncio.sleep(0.005)

    load = asyncio.create_task(ask_steadily())
    async with (
        edge.stream("/changes", "web") as kept,
        edge.stream("/changes", "leaving") as leaving,
    ):
        await kept.next()
        await leaving.next()
        replace_text(tmp_path / "keys", "web\nnew\n")
        assert await leaving.next() is None
        await becomes(lambda: edge.enabled(key="new"), ["a"])

        replace_text(tmp_path / "token", "second")
        await becomes(lambda: stub.seen[-1].headers["Authorization"], "second")

        good = config.read_text()
        replace_text(config, good + "nonsense = 1")
        await becomes(lambda: edge.metric("edge_config_reload_failed"), 1)

        another_environment = f"""
            [[environments]]
            name = "b"
            vendor = "unleash"
            url = "{stub.url}"
            token = "t"
            frontend_keys = ["b"]
        """
        replace_text(config, good + another_environment)
        await becomes(lambda: edge.enabled(key="b"), ["a"])
        await becomes(lambda: edge.metric("edge_config_reload_failed"), 0)

        reloads = log.read_text().count("was reloaded")
        process.send_signal(signal.SIGHUP)
        await eventually(lambda: log.read_text().count("was reloaded") > reloads)
        assert await edge.metric("edge_config_reload_failed") == 0
        assert not load.done()
        load.cancel()

        # The kept stream is still open, and its end is the next thing on it.
        assert await edge.metric("edge_streams") == 1
        process.send_signal(signal.SIGINT)
        assert await kept.next() is None

    assert answers == [["a"]] * len(answers) != []
    assert "nonsense is not a setting" in log.read_text()


async def test_sigterm_drains(live, stub, tmp_path):
    edge, process = live
    async with edge.stream("/changes", "web") as events:
        await events.next()
        await edge.post("/api/frontend/client/metrics", "web", report({"a": (7, 0)}))
        process.terminate()
        await becomes(lambda: edge.code("/ready"), 503)

        stub.document = document(feature("last"))
        await becomes(edge.enabled, ["last"])
        assert await events.next()

        process.terminate()
        assert await events.next() is None

    await becomes(process.poll, 0)
    assert [row["yes"] for call in stub.calls("/bulk") for row in call.json["metrics"]] == [7]
    assert '"last"' in next(tmp_path.glob("state/*.json")).read_text()


@pytest.mark.parametrize("drain_delay", [0.5])
async def test_a_drain_ends_by_itself_after_the_delay(live, stub, drain_delay):
    edge, process = live
    async with edge.stream("/changes", "web") as events:
        await events.next()
        await edge.post("/api/frontend/client/metrics", "web", report({"a": (7, 0)}))
        began = time.monotonic()
        process.terminate()
        assert await events.next() is None
        # The loop's timers are rounded to milliseconds.
        assert time.monotonic() - began > drain_delay - 0.01

    await becomes(process.poll, 0)
    assert [row["yes"] for call in stub.calls("/bulk") for row in call.json["metrics"]] == [7]


def test_the_default_drain_fits_in_the_ten_seconds_that_docker_allows():
    defaults = Config().server
    assert defaults.drain_delay > 0
    assert defaults.drain_delay + defaults.drain_timeout < 10
