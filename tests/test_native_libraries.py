"""What we assume of our native libraries: that they raise MemoryError, and do not crash.

Each job runs in a process of its own, with less and less memory withheld, until it fits.
"""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import os, pickle, resource, sys, zlib
import msgspec, yaml
from isal import igzip_lib
from edge.engine.json_text import as_fragments, decode, encode, member_of
from edge.vendors.operands import compile_search

ids = [f"user-{number:07}" for number in range(200_000)]
text = encode({"ids": ids, "version": 1})
array = encode(ids)
zipped = zlib.compress(text)
compile_search("loaded")
job = eval("lambda: " + sys.argv[1])

for megabytes in range(0, 200, 2):
    pid = os.fork()
    if pid == 0:
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, resource.RLIM_INFINITY))
        try:
            job()
        except MemoryError:
            os._exit(2)
        os._exit(0)

    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    print(status)
    if status == 0:
        break
"""

JOBS = {
    "reading JSON": "decode(text)",
    "writing JSON": "encode(ids * 4)",
    "writing rules": "encode(as_fragments({'a': text, 'b': text}))",
    "reading one member": "member_of(text, 'ids')",
    "splitting JSON": "msgspec.json.decode(array, type=list[msgspec.Raw])",
    "compressing": "igzip_lib.compress(os.urandom(2**23), 1, igzip_lib.COMP_GZIP)",
    "decompressing": "[zlib.decompressobj().decompress(zipped) for _ in range(9)]",
    "talking to workers": "pickle.loads(pickle.dumps([text * 4]))",
    "patterns": r"[compile_search(r'\p{L}{3}%d' % n)('abc') for n in range(30)]",
    "YAML": "yaml.load(encode(ids[:40_000]), Loader=yaml.CSafeLoader)",
}


@pytest.mark.slow
@pytest.mark.on_all_versions
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="it needs Linux")
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_lack_of_memory_is_an_exception(job):
    output = subprocess.check_output([sys.executable, "-c", SCRIPT, job], text=True)
    *refusals, last = output.split()
    assert (set(refusals), last) == ({"2"}, "0")
