"""The demo: a small shop's flags, served on loopback."""

from pathlib import Path

import click

from edge.cli import run
from edge.config.toml import load

_FOLDER = Path(__file__).parent.parent / "demo"

_GREETING = """\
Flag Edge is serving a sample shop's flags at {url}

  curl -g -H 'Authorization: demo-frontend' '{url}/api/frontend?userId=u1&properties[plan]=plus'

Any SDK works with any of these keys:

  Unleash flags        demo-frontend
  LaunchDarkly flags   demo-launchdarkly
  ConfigCat flags      demo-configcat

  Unleash SDKs   {url}/api/frontend
  Other SDKs     {url}
  Console        {url}/console#key=demo-admin
  Status         {url}/status
  Metrics        {url}/metrics

Stop it with Ctrl-C."""


def serve(port: int) -> None:
    def greet(port: int) -> None:
        click.echo(_GREETING.format(url=f"http://127.0.0.1:{port}"))

    run.serve(lambda: load(_FOLDER / "config.toml", {"PORT": str(port)}), greet)
