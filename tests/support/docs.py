"""Reading the manual, and doing what it says."""

import os
import re
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path
from textwrap import dedent

import psutil

from tests.support.tools import (
    PATIENCE,
    ROOT,
    free_port,
    npm_package,
    program,
    replace_text,
    wait_for_http,
)

_NPM = """#!/bin/sh -e
[ "$1" = install ]
shift
for name; do
    [ -d "{packages}/$name" ]
    mkdir -p "$(dirname "node_modules/$name")"
    ln -sfn "{packages}/$name" "node_modules/$name"
done
"""


def blocks(page, language):
    """The page's code blocks in that language, in order."""
    found = re.findall(rf"```{language}\n(.*?) *```", (ROOT / page).read_text(), re.DOTALL)
    return [dedent(block) for block in found]


class Terminal:
    """Runs a page's commands as a reader would, from the checkout, on ports that are free.

    Its home is a temporary folder. Its `npm install` only links the packages that the tests pin,
    as tests have no network.
    """

    def __init__(self, home, stack):
        self.ports = {"3063": str(free_port()), "8000": str(free_port())}
        self._stack = stack
        self._state = []
        self._servers = {}

        (tools := home / "tools").mkdir()
        (tools / "npm").write_text(_NPM.format(packages=npm_package("esbuild").parent))
        (tools / "npx").write_text('#!/bin/sh\nexec node_modules/$1/bin/"$@"\n')
        for script in tools.iterdir():
            script.chmod(0o755)
        folders = [tools, *(Path(program(name)).parent for name in ("curl", "make", "node"))]
        self._variables = {
            "HOME": str(home),
            "PATH": os.pathsep.join(map(str, folders)),
            "ARGS": f"--port {self.ports['3063']}",
        }

    def local(self, text):
        return re.sub(r"\b(3063|8000)\b", lambda found: self.ports[found[0]], text)

    def save(self, name, text):
        replace_text(Path(self.run("pwd").strip()) / name, self.local(text))

    def run(self, block):
        """Gives the output. A command that starts a server goes on until it is started again."""
        output = ""
        for line in self.local(block).replace("\\\n", "").splitlines():
            script = ["bash", "-ec", "\n".join([*self._state, line])]
            if re.match("(source|cd) ", line):
                self._state.append(line)
            elif re.search("make run|flag-edge serve", line):
                self._start(script, port="3063", path="/ready")
            elif "--serve=" in line:
                self._start(script, port="8000", path="/")
            else:
                output += subprocess.check_output(script, cwd=ROOT, env=self._variables, text=True)
        return output

    def stop_server(self):
        self._servers["3063"].close()

    def _start(self, script, *, port, path):
        self._servers.setdefault(port, self._stack.enter_context(ExitStack())).close()
        # It has a standard input, as esbuild stops without one, and a group that Ctrl-C can reach.
        options = {"stdin": subprocess.PIPE, "start_new_session": True}
        process = subprocess.Popen(script, cwd=ROOT, env=self._variables, **options)
        self._servers[port].callback(self._interrupt, process)
        wait_for_http(f"http://127.0.0.1:{self.ports[port]}{path}", process)

    def _interrupt(self, process):
        started = [psutil.Process(process.pid)]
        started += started[0].children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        process.communicate(timeout=PATIENCE)
        psutil.wait_procs(started, timeout=PATIENCE)


def shows(output, excerpt):
    """Whether the output has the excerpt, in which "…" stands for anything."""
    return re.search(".*".join(map(re.escape, excerpt.strip().split("…"))), output) is not None
