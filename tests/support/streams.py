"""Reading an event stream."""

import asyncio
import json

from tests.support.tools import PATIENCE

HEARTBEAT = {"": ""}


class Events:
    def __init__(self, response):
        self.response = response

    async def frame(self):
        """The next frame's fields, or None at the end of the stream."""
        text = b""
        async with asyncio.timeout(PATIENCE):
            while not text.endswith(b"\n\n"):
                line = await self.response.content.readuntil(b"\n", max_size=2**26)
                if not line:
                    return None
                text += line

        fields = {}
        for line in text.decode()[:-2].split("\n"):
            name, _, value = line.partition(":")
            fields[name] = value.removeprefix(" ")
        return fields

    async def next(self):
        """The next event, as its name and data, or None at the end of the stream."""
        fields = HEARTBEAT
        async with asyncio.timeout(PATIENCE):
            while fields == HEARTBEAT:
                fields = await self.frame()
        if fields is None:
            return None

        data = json.loads(fields["data"]) if fields["data"].strip() else None
        return fields.get("event"), data
