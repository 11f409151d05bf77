"""Probes a running instance, for images that have no curl."""

from collections.abc import Mapping

import click
import httpx

from edge.config.foreign.detect import from_variables
from edge.config.model import UpstreamSettings
from edge.errors import ConfigError, EdgeError
from edge.transport import tls

TIMEOUT = 5


def local_url(variables: Mapping[str, str]) -> str:
    """Where an instance that has these variables listens, so that one health check suits every mode."""
    try:
        server = from_variables(variables).config.server
    except ConfigError:
        return f"http://localhost:{variables.get('PORT') or 3063}"
    return f"http://localhost:{server.ops_port or server.port}"


def ask(url: str, route: str, ca_file: str | None) -> None:
    trust = tls.for_upstream(UpstreamSettings(ca_file=ca_file))
    try:
        # A forward proxy that is meant for upstream calls must not get this one.
        response = httpx.get(
            f"{url.rstrip('/')}/{route}", timeout=TIMEOUT, trust_env=False, verify=trust
        )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise EdgeError(
            f"no answer from {url} ({error}); pass --url if it listens elsewhere"
        ) from None
    if response.status_code != 200:
        raise EdgeError(f"/{route} answered {response.status_code}: {response.text[:500]}")
    click.echo(response.text)
