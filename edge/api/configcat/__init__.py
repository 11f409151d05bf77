"""The routes of ConfigCat's Proxy, and the config download of ConfigCat's own SDKs."""

from edge.api.configcat import download, refresh, values
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route, path_key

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

API = Api(
    "ConfigCat",
    (
        # The Proxy's API, with the key in the path.
        Route(
            "POST",
            "/api/{key}/eval",
            values.one_value,
            guard=_KEY_IN_PATH,
            summary="One flag's value",
        ),
        Route(
            "POST",
            "/api/{key}/eval-all",
            values.all_values,
            guard=_KEY_IN_PATH,
            summary="Every flag's value",
        ),
        Route(
            "GET",
            "/api/{key}/keys",
            values.flag_keys,
            guard=_KEY_IN_PATH,
            summary="The flags' keys",
        ),
        Route(
            "POST",
            "/api/{key}/refresh",
            refresh.on_request,
            guard=_KEY_IN_PATH,
            summary="Download the config now",
        ),
        # The same, with the key in a header.
        Route(
            "POST", "/api/eval", values.one_value, guard=_KEY_IN_HEADER, summary="One flag's value"
        ),
        Route(
            "POST",
            "/api/eval-all",
            values.all_values,
            guard=_KEY_IN_HEADER,
            summary="Every flag's value",
        ),
        Route(
            "GET", "/api/keys", values.flag_keys, guard=_KEY_IN_HEADER, summary="The flags' keys"
        ),
        Route(
            "POST",
            "/api/refresh",
            refresh.on_request,
            guard=_KEY_IN_HEADER,
            summary="Download the config now",
        ),
        # Streams. {data} is the request's JSON, in base64.
        Route(
            "GET",
            "/sse/eval/k/{data}",
            values.stream_one,
            guard=_KEY_IN_DATA,
            summary="A stream of one flag's value",
        ),
        Route(
            "GET",
            "/sse/eval-all/k/{data}",
            values.stream_all,
            guard=_KEY_IN_DATA,
            summary="A stream of every flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval/{data}",
            values.stream_one,
            guard=_KEY_IN_PATH,
            summary="A stream of one flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval-all",
            values.stream_all,
            guard=_KEY_IN_PATH,
            summary="A stream of every flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval-all/{data}",
            values.stream_all,
            guard=_KEY_IN_PATH,
            summary="A stream of every flag's value",
        ),
        # ConfigCat calls this when a config changes.
        Route(
            "GET POST",
            "/hook/{key}",
            refresh.on_webhook,
            guard=_KEY_IN_PATH,
            summary="ConfigCat's webhook",
        ),
        # The download. This route must come first, as the next one matches its paths too.
        Route(
            "GET",
            "/configuration-files/configcat-proxy/{key}/config_v6.json",
            download.config,
            guard=_KEY_IN_PATH,
            summary="The rules",
        ),
        Route(
            "GET",
            "/configuration-files/{key*}/config_v6.json",
            download.config,
            guard=_KEY_IN_PATH,
            summary="The rules",
        ),
    ),
    sdk_view=values.SDK_VIEW,
)
