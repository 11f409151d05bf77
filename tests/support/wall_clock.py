"""Steps `time.time` in other Python processes. The machine's clock is left alone."""

import struct

# The file is mapped, because a server reads the time for each request.
_SITECUSTOMIZE = """\
import mmap, pathlib, struct, time

with pathlib.Path(__file__).with_name("offset").open("rb") as file:
    offset = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
real_time = time.time
time.time = lambda: real_time() + struct.unpack("d", offset)[0]
"""


class WallClock:
    """The clock of each process that is started with `variables`, and of its children."""

    def __init__(self, folder):
        self.offset = 0
        self.variables = {"PYTHONPATH": folder}
        self._file = folder / "offset"

        folder.mkdir()
        (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE)
        self._file.write_bytes(struct.pack("d", 0))

    def step(self, seconds):
        self.offset += seconds
        with self._file.open("r+b") as file:
            file.write(struct.pack("d", self.offset))
