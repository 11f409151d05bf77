"""Reload and drain, in a real process."""

import asyncio
import signal
import time

import pytest

from tests.support.fixtures import Caller
from tests.support.process import serving
from tests.support.tools import becomes, eventually, free_port
from tests.support.unleash import document, feature, report


@pytest.fixture
async def live(tmp_path, stub, session):
    port, stub.document = free_port(), document(feature("a"))
    (tmp_path / "token").write_text("first\n")
    (tmp_path / "keys").write_text("web\nleaving\n")
    (tmp_path / "edge.toml").write_text(f"""
        server = {{ host = "127.0.0.1", port = {port} }}
        backup = {{ directory = "state" }}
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
    (edge, process), config, answers = live, tmp_path / "edge.toml", []

    async def steadily():
        for _ in range(20_000):
            answers.append(await edge.enabled())
            await asyncio.sleep(0.005)

    load = asyncio.create_task(steadily())
    async with (
        edge.stream("/changes", "web") as kept,
        edge.stream("/changes", "leaving") as leaving,
    ):
        await kept.next(), await leaving.next()
        (tmp_path / "keys").write_text("web\nnew\n")
        assert await leaving.next() is None
        await becomes(lambda: edge.enabled(key="new"), ["a"])
        (tmp_path / "token").write_text("second")
        await becomes(lambda: stub.seen[-1].headers["Authorization"], "second")
        good = config.read_text()
        config.write_text(good + "nonsense = 1")
        await becomes(lambda: edge.metric("edge_config_reload_failed"), 1)
        config.write_text(
            f'{good}[[environments]]\nname="b"\nvendor="unleash"\nurl="{stub.url}"\ntoken="t"\nfrontend_keys=["b"]'
        )
        await becomes(lambda: edge.enabled(key="b"), ["a"])
        reloads = (tmp_path / "log").read_text().count("was reloaded")
        process.send_signal(signal.SIGHUP)
        await eventually(lambda: (tmp_path / "log").read_text().count("was reloaded") > reloads)
        assert await kept.stays_quiet()
    assert not load.done()
    load.cancel()
    assert answers == [["a"]] * len(answers) != []
    assert "nonsense is not a setting" in (tmp_path / "log").read_text()
    assert await edge.metric("edge_config_reload_failed") == 0


async def test_sigterm_drains(live, stub, tmp_path):
    edge, process = live
    async with edge.stream("/changes", "web") as events:
        await events.next()
        await edge.post("/api/frontend/client/metrics", "web", report({"a": (7, 0)}))
        process.terminate()
        began = time.monotonic()
        await becomes(lambda: edge.code("/ready"), 503, timeout=2)
        stub.document = document(feature("last"))
        await becomes(edge.enabled, ["last"], timeout=3)
        assert await events.next()
        assert await events.next(timeout=10) is None
    assert await asyncio.to_thread(process.wait, 10 - (time.monotonic() - began)) == 0
    assert [row["yes"] for call in stub.calls("/bulk") for row in call.json["metrics"]] == [7]
    assert '"last"' in next(tmp_path.glob("state/*.json")).read_text()
