"""`flag-edge health` and `ready`: probes of a running instance, for images that have no curl."""

from collections.abc import Mapping
from http import HTTPStatus

import click
import httpx

from edge.config.foreign.detect import from_variables
from edge.config.model import UpstreamSettings
from edge.errors import ConfigError, EdgeError
from edge.transport import tls

_DEFAULT_PORT = 3063
_TIMEOUT_SECONDS = 5
_MAX_QUOTED_CHARACTERS = 500


def local_url(variables: Mapping[str, str]) -> str:
    """Where an instance with these variables listens, so that one health check suits every mode."""
    try:
        server = from_variables(variables).config.server
    except ConfigError:
        # It was not started with --from-env. Unleash Edge's modes take their port from PORT.
        port = variables.get("PORT") or _DEFAULT_PORT
    else:
        port = server.ops_port or server.port
    return f"http://localhost:{port}"


def fetch_and_print(url: str, route: str, ca_file: str | None) -> None:
    """Print the route's reply if it is a 200, and raise if not."""
    # A plain call must not fail over CAs that it has no use for.
    tls_context = tls.without_cas()
    if url.lower().startswith("https:"):
        tls_context = tls.for_upstream(UpstreamSettings(ca_file=ca_file))

    try:
        response = httpx.get(
            f"{url.rstrip('/')}/{route}",
            timeout=_TIMEOUT_SECONDS,
            # A forward proxy that is meant for upstream calls must not get this one.
            trust_env=False,
            verify=tls_context,
        )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise EdgeError(
            f"no answer from {url} ({error}); pass --url if it listens elsewhere"
        ) from None

    if response.status_code != HTTPStatus.OK:
        excerpt = response.text[:_MAX_QUOTED_CHARACTERS]
        raise EdgeError(f"/{route} answered {response.status_code}: {excerpt}")
    click.echo(response.text)
