"""Reading an event stream."""

import asyncio
import json


class Events:
    def __init__(self, response):
        self.response = response

    async def frame(self, timeout=5):
        """The next frame's fields. A heartbeat gives {"": ""}, and the end of the stream None."""
        text = b""
        async with asyncio.timeout(timeout):
            while not text.endswith(b"\n\n"):
                line = await self.response.content.readuntil(b"\n", max_size=2**26)
                if not line:
                    return None
                text += line
        return {
            name: value.removeprefix(" ")
            for name, _, value in (it.partition(":") for it in text.decode()[:-2].split("\n"))
        }

    async def next(self, timeout=5):
        """The next event, as its name and data."""
        while (fields := await self.frame(timeout)) == {"": ""}:
            pass
        return fields and (
            fields.get("event"),
            json.loads(fields["data"]) if fields["data"].strip() else None,
        )

    async def stays_quiet(self):
        try:
            await self.next(0.3)
        except TimeoutError:
            return True
        return False
