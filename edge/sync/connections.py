"""The HTTP clients for one set of `[upstream]` settings."""

import httpx

from edge import __version__
from edge.config.model import UpstreamSettings
from edge.transport import tls
from edge.transport.proxies import ForwardProxy


class Connections:
    """One client for each scheme and proxy.

    Each is made on first use, so a certificate or a variable can fail only the calls that need it.
    """

    def __init__(self, settings: UpstreamSettings) -> None:
        self.settings = settings
        self._clients: dict[tuple[str, ForwardProxy | None], httpx.AsyncClient] = {}

    def client_for(self, scheme: str, proxy: ForwardProxy | None) -> httpx.AsyncClient:
        """Raises ConfigError."""
        if (scheme, proxy) not in self._clients:
            self._clients[scheme, proxy] = self._new_client(scheme, proxy)
        return self._clients[scheme, proxy]

    async def close(self) -> None:
        while self._clients:
            _, client = self._clients.popitem()
            await client.aclose()

    def _new_client(self, scheme: str, proxy: ForwardProxy | None) -> httpx.AsyncClient:
        context = tls.without_cas()
        if scheme == "https":
            context = tls.for_upstream(self.settings)

        through = None
        if proxy and proxy.url.scheme == "https":
            through = httpx.Proxy(proxy.url, ssl_context=tls.for_proxy(self.settings))
        elif proxy:
            through = httpx.Proxy(proxy.url)

        headers = {"User-Agent": f"flag-edge/{__version__}", "Accept-Encoding": "gzip"}
        return httpx.AsyncClient(
            headers=headers | self.settings.headers,
            verify=context,
            proxy=through,
            trust_env=False,
            limits=httpx.Limits(max_connections=None),
        )
