"""The download from ConfigCat's CDN, which may name another region's."""

from urllib.parse import quote

import orjson

from edge import __version__
from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document
from edge.vendors.base import Call, Upstream

_NEXT_TIME, _NOW, _FORCED = 0, 1, 2


def describe(config: Config, settings: EnvironmentSettings, token: str) -> Upstream:
    def download(base: str) -> Call:
        url = f"{base.rstrip('/')}/configuration-files/{quote(token)}/config_v6.json"
        return Call(url, {"X-ConfigCat-UserAgent": f"flag-edge/{__version__}"})

    def relocate(document: Document) -> bool:
        base, mode = (orjson.loads(document.extras.get(name, b"null")) for name in "ur")
        # The key is in the URL, so it never moves from https to http.
        schemes = (
            ("https://",) if upstream.poll.url.startswith("https:") else ("https://", "http://")
        )
        if (
            not isinstance(base, str)
            or not base.startswith(schemes)
            or download(base) == upstream.poll
        ):
            return False
        if mode not in ((_FORCED,) if settings.url else (_NEXT_TIME, _NOW, _FORCED)):
            return False
        upstream.poll = download(base)
        return bool(mode != _NEXT_TIME)

    upstream = Upstream(
        poll=download(
            settings.url or f"https://cdn-{settings.data_governance or 'global'}.configcat.com"
        ),
        token_advice="it must be the SDK key of a config and an environment",
        relocate=relocate,
    )
    return upstream
