"""The big segments of a stub of LaunchDarkly. The protocol is as Relay's source reads it."""

import base64
import hashlib
import json

from aiohttp import web


def hashed(key):
    return base64.b64encode(hashlib.sha256(key.encode()).digest()).decode()


class BigSegments:
    def __init__(self):
        self.patches = []
        """As JSON text. The version of each is its place in the list, from 1."""
        self.streams = []
        self.page_size = 3

    def change(self, segment_id, *, include=(), exclude=(), drop=(), is_streamed=True):
        """`drop` takes keys out of both lists."""
        removed = [hashed(key) for key in drop]
        patch = {
            "environmentId": "env",
            "segmentId": segment_id,
            "version": _version(len(self.patches) + 1),
            "previousVersion": _version(len(self.patches)) if self.patches else "",
            "changes": {
                "included": {"add": [hashed(key) for key in include], "remove": removed},
                "excluded": {"add": [hashed(key) for key in exclude], "remove": removed},
            },
        }
        self.patches.append(json.dumps(patch))
        if is_streamed:
            self.push(f"data: [{self.patches[-1]}]\n\n".encode())

    def push(self, frames):
        for queue in self.streams:
            queue.put_nowait(frames)

    def page_after(self, version):
        first = int(version.removeprefix("v +")) if version else 0
        page = ",".join(self.patches[first : first + self.page_size])
        return web.Response(text=f"[{page}]", content_type="application/json")


def _version(number):
    """It needs escaping in a URL."""
    return f"v +{number}"
