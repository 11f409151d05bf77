"""The TLS context for calls to upstreams, with errors that name the setting."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

import httpx

from edge.config.model import UpstreamSettings
from edge.errors import ConfigError


def for_upstream(settings: UpstreamSettings) -> ssl.SSLContext:
    context = httpx.create_ssl_context(verify=settings.verify_tls)
    if settings.ca_file:
        with _errors_naming("upstream.ca_file"):
            context.load_verify_locations(settings.ca_file)
    if settings.client_cert:
        with _errors_naming("upstream.client_cert and upstream.client_key"):
            context.load_cert_chain(settings.client_cert, settings.client_key, password="")
    return context


@contextmanager
def _errors_naming(setting: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(
            f"{setting} must be readable, unencrypted PEM: {error.strerror}"
        ) from None
