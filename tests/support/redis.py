"""A real redis-server on loopback, with nothing saved to disk."""

import socket
import subprocess
from contextlib import ExitStack

from tests.support.tools import eventually, free_port, program, running


class RedisServer(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port, self.process = folder, free_port(), None
        self.url = f"redis://127.0.0.1:{self.port}"

    async def start(self, *lines, arguments=()):
        config = self.folder / f"redis-{self.port}.conf"
        config.write_text(
            "\n".join(["bind 127.0.0.1", f"port {self.port}", f"dir {self.folder}", *lines])
        )
        command = [program("redis-server"), config, *(arguments or ("--save", ""))]
        self.process = self.enter_context(running(command, stdout=subprocess.DEVNULL))
        await eventually(self._listens)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
