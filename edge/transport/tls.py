"""The TLS contexts for calls to upstreams, with errors that name the setting or variable."""

import errno
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import certifi

from edge.config.model import UpstreamSettings
from edge.errors import ConfigError

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)

WRONG_NAME_CODES = (62, 64)
"""OpenSSL's codes for a certificate that is for another host name, and for another address."""


def for_upstream(settings: UpstreamSettings) -> ssl.SSLContext:
    context = for_proxy(settings)
    _load_client_cert(context, settings)
    return context


def for_proxy(settings: UpstreamSettings) -> ssl.SSLContext:
    """Trusts the same CAs as for an upstream, but shows no client certificate."""
    context = without_cas()
    _load_ca_file(context, settings)
    if not settings.verify_tls:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        return context

    variables = _ca_variables()
    if not variables:
        context.load_default_certs()
        with _errors_naming("the CA file of the certifi package"):
            context.load_verify_locations(certifi.where())
        return context

    # The variables may be there to narrow the trust, so a faulty one brings no default back.
    faults = _load_ca_variables(context)
    if len(faults) == len(variables) and not settings.ca_file:
        raise ConfigError("; ".join(faults))
    return context


def without_cas() -> ssl.SSLContext:
    """A context that reads no file, and trusts no one yet."""
    # From Python 3.13, `create_default_context` refuses a CA that has no key usage extension.
    # That is what `openssl req -x509` makes, and curl and Go accept it.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def check_files(settings: UpstreamSettings) -> None:
    """Raises ConfigError if a file that the settings name cannot be used."""
    context = without_cas()
    _load_ca_file(context, settings)
    _load_client_cert(context, settings)


def ca_variable_faults() -> list[str]:
    """What is wrong with SSL_CERT_FILE and SSL_CERT_DIR, if anything."""
    return _load_ca_variables(without_cas())


def _ca_variables() -> dict[str, str]:
    names = ("SSL_CERT_FILE", "SSL_CERT_DIR")
    return {name: os.environ[name] for name in names if os.environ.get(name)}


def _load_ca_variables(context: ssl.SSLContext) -> list[str]:
    """Gives one fault for each variable that cannot be used."""
    variables = _ca_variables()
    faults = []

    if file := variables.get("SSL_CERT_FILE"):
        try:
            with _errors_naming("the file in SSL_CERT_FILE"):
                context.load_verify_locations(file)
        except ConfigError as error:
            faults.append(str(error))

    if folders := variables.get("SSL_CERT_DIR"):
        context.load_verify_locations(capath=folders)
        if not any(_is_folder(folder) for folder in folders.split(os.pathsep)):
            faults.append("SSL_CERT_DIR must name a folder that exists")
    return faults


def _is_folder(path: str) -> bool:
    try:
        return bool(path) and Path(path).is_dir()
    except OSError:
        return False


def _load_ca_file(context: ssl.SSLContext, settings: UpstreamSettings) -> None:
    if settings.ca_file:
        with _errors_naming("upstream.ca_file"):
            context.load_verify_locations(settings.ca_file)


def _load_client_cert(context: ssl.SSLContext, settings: UpstreamSettings) -> None:
    if settings.client_cert:
        with _errors_naming("upstream.client_cert and upstream.client_key"):
            context.load_cert_chain(settings.client_cert, settings.client_key, password="")


@contextmanager
def _errors_naming(setting: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # A shortage of memory or of file descriptors is not the file's fault.
        if error.errno in _SHORTAGES:
            raise
        raise ConfigError(
            f"{setting} must be readable, unencrypted PEM: {error.strerror}"
        ) from None
