"""A stub upstream, for what cannot run here: hosted services, and Unleash's paid stream."""

import asyncio
import hashlib
import json
from dataclasses import dataclass

from aiohttp import web

from tests.support.big_segments import BigSegments


@dataclass
class Seen:
    method: str
    path: str
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Stub:
    def __init__(self, document=None):
        self.document = document
        self.greeting = None
        """Gives the first frames of a stream. Without it there is no stream."""
        self.override = None
        """May answer in the stub's place."""
        self.seen = []
        self.streams = []
        self.big_segments = BigSegments()
        self.port = 0
        self._runner = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    async def start(self, tls=None):
        self._runner = web.ServerRunner(
            web.Server(self._handle, handler_cancellation=True), shutdown_timeout=0.01
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=tls).start()
        self.port = self._runner.addresses[0][1]
        return self

    async def stop(self):
        if self._runner:
            await self._runner.cleanup()
            self._runner = None

    def fail_with(self, status, **options):
        self.override = lambda _: web.Response(status=status, **options)

    def calls(self, suffix):
        return [seen for seen in self.seen if seen.path.endswith(suffix)]

    def push(self, frames):
        for queue in self.streams:
            queue.put_nowait(frames)

    def hang_up(self):
        self.push(None)
        self.big_segments.push(None)

    async def _handle(self, request):
        body = await request.content.read()
        self.seen.append(seen := Seen(request.method, request.path, request.headers, body))
        if self.override and (response := self.override(seen)) is not None:
            return await response if asyncio.iscoroutine(response) else response
        if request.method == "POST":
            return web.Response(status=202)
        if request.path == "/sdk/big-segments/revisions":
            return self.big_segments.page_after(request.query.get("after"))
        if request.path == "/big-segments":
            return await self._stream(request, self.big_segments.streams, b":\n\n")
        if "text/event-stream" in request.headers.get("Accept", ""):
            if not self.greeting:
                return web.Response(status=404)
            return await self._stream(request, self.streams, self.greeting(seen))
        data = json.dumps(self.document).encode()
        etag = f'"{hashlib.sha1(data).hexdigest()}"'
        if request.headers.get("If-None-Match") == etag:
            return web.Response(status=304)
        response = web.Response(body=data, content_type="application/json", headers={"ETag": etag})
        response.enable_compression()
        return response

    async def _stream(self, request, streams, frames):
        streams.append(queue := asyncio.Queue())
        try:
            response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
            await response.prepare(request)
            while frames is not None:
                await response.write(frames)
                frames = await queue.get()
            return response
        finally:
            streams.remove(queue)


def frame(event, data, event_id=None):
    lines = [f"event: {event}", f"data: {data if isinstance(data, str) else json.dumps(data)}"]
    return "\n".join([*lines, *([f"id: {event_id}"] if event_id else []), "", ""]).encode()


def hydration(document, event_id=1):
    event = {"type": "hydration", "eventId": event_id, **document}
    return frame("unleash-connected", {"events": [event]}, event_id)


def delta(event_id, *events):
    return frame(
        "unleash-updated",
        {"events": [{"eventId": event_id, **event} for event in events]},
        event_id,
    )
