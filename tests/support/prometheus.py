"""A real Prometheus, and its promtool."""

import json
import subprocess
from contextlib import asynccontextmanager

from tests.support.fixtures import Caller
from tests.support.tools import ROOT, becomes, free_port, program, running

ALERTS = ROOT / "helm/files/alerts.yaml"


def promtool(*arguments, given=None):
    result = subprocess.run(
        [program("promtool"), *arguments], input=given, capture_output=True, text=True
    )
    return result.returncode, result.stdout + result.stderr


class Prometheus(Caller):
    async def query(self, expression):
        answer = await self.post("/api/v1/query", data={"query": expression})
        return answer.json["data"]["result"]


@asynccontextmanager
async def scraping(session, folder, *, address, path):
    job = {
        "job_name": "edge",
        "scrape_interval": "1s",
        "metrics_path": path,
        "static_configs": [{"targets": [address]}],
    }
    (folder / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))

    port = free_port()
    command = [
        program("prometheus"),
        f"--config.file={folder / 'prometheus.yaml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with running(command, stderr=subprocess.DEVNULL):
        prometheus = Prometheus(session, f"http://127.0.0.1:{port}")
        await becomes(lambda: prometheus.code("/-/ready"), 200)
        yield prometheus
