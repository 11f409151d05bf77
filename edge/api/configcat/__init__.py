"""The routes of ConfigCat's Proxy, and the config download of ConfigCat's own SDKs."""

from edge.api.configcat import download, refresh, values
from edge.engine.tree import Role
from edge.server.caller import Evaluating
from edge.server.routing import Api, Guard, Messages, Route, path_key

_KEY_IN_PATH = Guard(
    roles=tuple(Role),
    find_key=path_key,
    place="the path",
    unknown_status=404,
)
_KEY_IN_HEADER = Guard(
    roles=tuple(Role),
    find_key=lambda _exchange: None,
    other_key_headers=("X-ConfigCat-SdkKey",),
    place="X-ConfigCat-SdkKey",
    unknown_status=404,
)
_KEY_IN_DATA = Guard(
    roles=tuple(Role),
    find_key=values.key_in_data,
    place='the "sdkKey" of the data in the path',
    unknown_status=404,
)


def _api_routes(prefix: str, guard: Guard) -> tuple[Route, ...]:
    """The Proxy has these twice: with the key in the path, and with the key in a header."""
    return (
        Route(
            "One flag's value",
            Evaluating(values.read_one, values.one_value),
            at=[f"POST {prefix}/eval"],
            guard=guard,
            shows_off_flags=True,
            messages=Messages(body="ConfigCatRequest", reply="ConfigCatResult", has_etag=True),
        ),
        Route(
            "Every flag's value",
            Evaluating(values.read_all, values.all_values),
            at=[f"POST {prefix}/eval-all"],
            guard=guard,
            shows_off_flags=True,
            messages=Messages(
                query="flagNames namePrefix h",
                body="ConfigCatRequest",
                reply="ConfigCatResults",
                has_etag=True,
            ),
        ),
        Route(
            "The flags' keys",
            values.flag_keys,
            at=[f"GET {prefix}/keys"],
            guard=guard,
            shows_off_flags=True,
            messages=Messages(reply="ConfigCatKeys", has_etag=True),
        ),
        Route(
            "Download the config now",
            refresh.on_request,
            at=[f"POST {prefix}/refresh"],
            guard=guard,
            shows_off_flags=False,
            messages=Messages(),
        ),
    )


def _stream_routes(one_at: list[str], all_at: list[str], guard: Guard) -> tuple[Route, ...]:
    """In their paths, `{data}` is the request's JSON, in base64."""
    return (
        Route(
            "A stream of one flag's value",
            Evaluating(values.read_one, values.stream),
            at=one_at,
            guard=guard,
            shows_off_flags=True,
            messages=Messages(events="Events whose data is a ConfigCatResult"),
        ),
        Route(
            "A stream of every flag's value",
            Evaluating(values.read_all, values.stream),
            at=all_at,
            guard=guard,
            shows_off_flags=True,
            messages=Messages(events="Events whose data is ConfigCatResults"),
        ),
    )


API = Api(
    "ConfigCat",
    (
        *_api_routes("/api/{key}", _KEY_IN_PATH),
        *_api_routes("/api", _KEY_IN_HEADER),
        *_stream_routes(["GET /sse/eval/k/{data}"], ["GET /sse/eval-all/k/{data}"], _KEY_IN_DATA),
        *_stream_routes(
            ["GET /sse/{key}/eval/{data}"],
            ["GET /sse/{key}/eval-all", "GET /sse/{key}/eval-all/{data}"],
            _KEY_IN_PATH,
        ),
        Route(
            "ConfigCat's webhook",
            refresh.on_webhook,
            at=["GET POST /hook/{key}"],
            guard=_KEY_IN_PATH,
            shows_off_flags=False,
            messages=Messages(),
        ),
        # The first path must come first, as the second matches it too.
        Route(
            "The rules",
            download.config,
            at=[
                "GET /configuration-files/configcat-proxy/{key}/config_v6.json",
                "GET /configuration-files/{key*}/config_v6.json",
            ],
            guard=_KEY_IN_PATH,
            shows_off_flags=False,
            messages=Messages(reply="ConfigCatRules", has_etag=True),
        ),
    ),
    sdk_view=values.SDK_VIEW,
)
