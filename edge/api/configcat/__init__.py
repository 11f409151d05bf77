from edge.api.configcat import download, refresh, values
from edge.engine.tree import Role
from edge.server.routing import Api, Guard, Route, path_key

_ANY = tuple(Role)
_PATH = Guard(_ANY, path_key, "the path", unknown_status=404)
_HEADER = Guard(
    _ANY,
    lambda it: it.request.headers.get("X-ConfigCat-SdkKey"),
    "X-ConfigCat-SdkKey",
    unknown_status=404,
)
_DATA = Guard(_ANY, values.key_in_data, 'the "sdkKey" of the data in the path', unknown_status=404)

API = Api(
    "ConfigCat",
    (
        *(
            route
            for base, guard in (("/api/{key}", _PATH), ("/api", _HEADER))
            for route in (
                Route("POST", f"{base}/eval", values.one, guard, "One flag's value"),
                Route("POST", f"{base}/eval-all", values.every, guard, "Every flag's value"),
                Route("GET", f"{base}/keys", values.keys, guard, "The flags' keys"),
                Route(
                    "POST", f"{base}/refresh", refresh.on_request, guard, "Download the config now"
                ),
            )
        ),
        Route(
            "GET", "/sse/eval/k/{data}", values.stream_one, _DATA, "A stream of one flag's value"
        ),
        Route(
            "GET",
            "/sse/eval-all/k/{data}",
            values.stream_every,
            _DATA,
            "A stream of every flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval/{data}",
            values.stream_one,
            _PATH,
            "A stream of one flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval-all",
            values.stream_every,
            _PATH,
            "A stream of every flag's value",
        ),
        Route(
            "GET",
            "/sse/{key}/eval-all/{data}",
            values.stream_every,
            _PATH,
            "A stream of every flag's value",
        ),
        Route("GET POST", "/hook/{key}", refresh.on_webhook, _PATH, "ConfigCat's webhook"),
        Route(
            "GET",
            "/configuration-files/configcat-proxy/{key}/config_v6.json",
            download.config,
            _PATH,
            "The rules",
        ),
        Route(
            "GET", "/configuration-files/{key*}/config_v6.json", download.config, _PATH, "The rules"
        ),
    ),
)
