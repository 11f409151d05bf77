"""The listener's certificate. It is read once, so that every worker presents the same one."""

import os
import ssl
from pathlib import Path

from edge.config.model import ServerSettings
from edge.errors import ConfigError


def read_pem(settings: ServerSettings) -> bytes | None:
    """The key and the certificates, or None if the listener has no TLS."""
    if not settings.tls_cert:
        return None

    # OpenSSL takes the first key that it finds, so the key's own file comes first.
    paths = [settings.tls_key, settings.tls_cert]
    try:
        return b"\n".join(Path(path).read_bytes() for path in dict.fromkeys(paths) if path)
    except OSError as error:
        raise _unusable(error) from None


def context_for(pem: bytes | None) -> ssl.SSLContext | None:
    if pem is None:
        return None

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # Python loads a key only from a path. This file is in memory, and has no other name.
    with os.fdopen(os.memfd_create("listener-pem"), "wb") as file:
        file.write(pem)
        file.flush()
        try:
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")
        except OSError as error:
            raise _unusable(error) from None
    return context


def _unusable(error: OSError) -> ConfigError:
    return ConfigError(
        f"server.tls_cert and server.tls_key must be readable, unencrypted PEM: {error.strerror}"
    )
