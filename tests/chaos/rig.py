"""A real process on stubs of all three vendors, under load that checks every answer."""

import asyncio
import json
import re
import time
from collections import Counter
from contextlib import ExitStack, contextmanager

import orjson
import psutil
from aiohttp import web

from tests.support import configcat, launchdarkly, unleash
from tests.support.fixtures import Caller
from tests.support.process import serving
from tests.support.stub import Stub
from tests.support.tools import becomes, eventually, free_port
from tests.support.vendors import STREAMING, VENDORS, whole_state

NAMES = [f"flag-{n}" for n in range(6)]


def flags_at(vendor, version):
    """Every flag's value names the version, but for one that is on for the pro plan."""
    text = f"v{version}"
    if vendor == "unleash":
        strategy = unleash.when(variants=[unleash.variant("v", 1000, "string", text)])
        return unleash.document(
            *(unleash.feature(it, strategy) for it in NAMES), unleash.feature("pro", unleash.PRO)
        )
    if vendor == "launchdarkly":
        flags = (launchdarkly.flag(it, value=text, version=version) for it in NAMES)
        return launchdarkly.state(
            *flags, launchdarkly.flag("pro", launchdarkly.clause("plan", "in", "pro"))
        )
    pro = configcat.setting(False, configcat.rule(True, configcat.user("plan", 28, "pro")))
    return configcat.config(pro=pro, **dict.fromkeys(NAMES, configcat.setting(text)))


class Rig(ExitStack):
    def __init__(self, folder, session, backup):
        super().__init__()
        self.folder, self.port, self.backup = folder, free_port(), backup
        self.edge = Caller(session, f"http://127.0.0.1:{self.port}")
        self.stubs, self.trouble, self.version, self.settled = {}, {}, 0, 0
        self.counts, self.wrong = Counter(), []
        self.up, self.life, self.process = False, 0, None

    async def start(self):
        lines = ["[server]", 'host = "127.0.0.1"', f"port = {self.port}", "drain_delay = 0"]
        lines += [
            "[upstream]",
            "timeout = 2",
            "[backup]",
            *(f"{k} = {json.dumps(v)}" for k, v in self.backup.items()),
        ]
        for vendor in VENDORS:
            stub = self.stubs[vendor] = await Stub().start()
            stub.override = lambda seen, vendor=vendor: self._answer(vendor, seen)
            if vendor in STREAMING:
                stub.greeting = lambda _, vendor=vendor: whole_state(
                    vendor, self.stubs[vendor].document
                )
            settings = {
                "name": vendor,
                "vendor": vendor,
                "url": stub.url,
                "token": "t",
                "frontend_keys": [vendor],
            }
            timing = {"poll_interval": 0.05, "usage_interval": 0.1, "stream_idle_timeout": 2}
            lines += [
                "[[environments]]",
                *(f"{k} = {json.dumps(v)}" for k, v in (settings | timing).items()),
            ]
        (self.folder / "edge.toml").write_text("\n".join(lines))
        self.publish()
        await self.launch()

    async def stop(self):
        self.up = False
        self.process.terminate()
        await eventually(lambda: self.process.poll() is not None)
        for stub in self.stubs.values():
            await stub.stop()

    async def launch(self):
        self.process = self.enter_context(
            serving(self.folder / "log", "serve", "--config", self.folder / "edge.toml")
        )
        await self.edge.ready()
        self.counts["accepted"] = self.counts["delivered"] = 0
        self.up, self.life = True, self.life + 1

    def kill(self):
        # What comes back may be the backup's version, which can be a little behind.
        self.up, self.life, self.settled = False, self.life + 1, 0
        self.process.kill()
        self.process.wait()

    @contextmanager
    def paused(self):
        """Holds the process still, so that several changes to its files look like one."""
        process = psutil.Process(self.process.pid)
        process.suspend()
        try:
            while process.status() != psutil.STATUS_STOPPED:
                time.sleep(0.001)
            yield
        finally:
            process.resume()

    def publish(self):
        self.version += 1
        for vendor, stub in self.stubs.items():
            stub.document = flags_at(vendor, self.version)
            stub.seen.clear()
            if vendor in STREAMING and vendor not in self.trouble:
                stub.push(whole_state(vendor, stub.document))

    async def report_usage(self):
        usage = unleash.report({"pro": (3, 0)})
        answer = await self.edge.post("/api/frontend/client/metrics", "unleash", usage)
        assert answer.status == 202
        self.counts["accepted"] += 3

    async def converge(self):
        for vendor in VENDORS:
            await becomes(lambda vendor=vendor: self._served_version(vendor), f"v{self.version}")
        self.settled = self.version

        async def unaccounted():
            dropped = await self.edge.metric(
                "edge_usage_total", environment="unleash", result="dropped"
            )
            return max(0, self.counts["accepted"] - self.counts["delivered"] - dropped)

        await becomes(unaccounted, 0)

    async def _served_version(self, vendor):
        return (await self.edge.post("/ofrep/v1/evaluate/flags/flag-0", vendor)).json.get("value")

    def _answer(self, vendor, seen):
        if vendor in self.trouble:
            return self.trouble[vendor](seen)
        if seen.path.endswith("/metrics/bulk"):
            self.counts["delivered"] += sum(row["yes"] for row in seen.json["metrics"])
            return web.Response(status=202)
        return None

    async def load(self, vendor, pause=0.0, depth=16):
        """Runs until it is cancelled, or for an hour. Every request has a new context."""
        deadline = time.monotonic() + 3600
        while time.monotonic() < deadline:
            life, writer = self.life, None
            try:
                reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
                while time.monotonic() < deadline:
                    await self._round(vendor, reader, writer, depth)
                    await asyncio.sleep(pause)
            except (OSError, asyncio.IncompleteReadError) as error:
                if self.up and life == self.life:
                    self.wrong.append(f"{error!r} while the process was up")
                await asyncio.sleep(0.05)
            finally:
                if writer:
                    writer.close()

    async def _round(self, vendor, reader, writer, depth):
        first, oldest, was_up = self.counts["sent"], self.settled, self.up
        self.counts["sent"] += depth
        template = (
            "GET /api/frontend?userId=u{}&plan={} HTTP/1.1\r\nHost: x\r\nAuthorization: {}\r\n\r\n"
        )
        writer.write(
            "".join(
                template.format(n, "pro" if n % 2 else f"p{n}", vendor)
                for n in range(first, first + depth)
            ).encode()
        )
        for number in range(first, first + depth):
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
            if head.startswith(b"HTTP/1.1 503") and not was_up:
                continue
            toggles = orjson.loads(body).get("toggles", [])
            values = {it["variant"]["payload"]["value"] for it in toggles[: len(NAMES)]}
            right = [it["name"] for it in toggles] == NAMES + ["pro"] * (number % 2)
            if not (right and len(values) == 1 and oldest <= int(values.pop()[1:]) <= self.version):
                self.wrong.append(f"{vendor}, at version {self.version}: {head + body}")
            self.counts["requests"] += 1
