"""`flag-edge demo`: a small shop's flags, served on loopback."""

import shlex
import sys
from pathlib import Path

import click

from edge.cli import run
from edge.config.toml import LoadedConfig, load
from edge.errors import EdgeError
from edge.server.http.sockets import CannotListenError

_CONFIG_FILE = Path(__file__).parent.parent / "demo" / "config.toml"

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

One flag is switched off here, whatever its vendor says. See it on the console's card, or with:

  {command} override list --config {config}

The shop is moving to another vendor. See what would change, here or in the console's Comparison:

  {command} compare --config {config} shop shop-next

Stop it with Ctrl-C."""


def serve_demo(port: int) -> None:
    def load_config() -> LoadedConfig:
        return load(_CONFIG_FILE, {}).with_server_settings(port=port)

    try:
        run.serve(load_config, _print_greeting)
    except CannotListenError as error:
        advice = f"stop what is using it, or run `flag-edge demo --port {port % 65535 + 1}`"
        raise EdgeError(f"{error.fault}; {advice}") from None


def _print_greeting(bound_port: int) -> None:
    # The command is shown as it was started, since it may not be on the PATH.
    command = [sys.argv[0]]
    if Path(sys.argv[0]).suffix == ".py":
        command = [sys.executable, "-m", "edge"]

    greeting = _GREETING.format(
        url=f"http://127.0.0.1:{bound_port}",
        command=shlex.join(command),
        config=shlex.quote(str(_CONFIG_FILE)),
    )
    click.echo(greeting)
