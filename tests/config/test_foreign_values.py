"""Each replaced tool's values are read as that tool reads them, and what it tolerates starts."""

import tomllib

import pytest

from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.foreign.ld_relay import RELAY
from edge.config.foreign.unleash_edge import EDGE, OFFLINE
from edge.config.foreign.unleash_proxy import PROXY
from edge.config.show import as_portable_toml, secrets_of
from edge.errors import ConfigError

BASES = {
    EDGE: {"UPSTREAM_URL": "http://127.0.0.1:1", "TOKENS": "*:dev.secret"},
    OFFLINE: {"BOOTSTRAP_FILE": "flags.json", "CLIENT_TOKENS": "server"},
    PROXY: {
        "UNLEASH_URL": "http://127.0.0.1:1/api",
        "UNLEASH_API_TOKEN": "default:development.upstream",
        "UNLEASH_PROXY_CLIENT_KEYS": "web",
    },
    RELAY: {"LD_ENV_X": "sdk-key"},
    CONFIGCAT_PROXY: {"CONFIGCAT_SDKS": '{"x": "sdk-key"}'},
}
LINK = "tcp://10.0.0.7:6380"


def load(tool, **variables):
    return tool.load(BASES[tool] | variables)


def setting(config, path):
    section, name = path.split(".")
    table = config.environments[0] if section == "environment" else getattr(config, section)
    return getattr(table, name)


@pytest.mark.parametrize(
    ("tool", "variables"),
    [
        (RELAY, {"USE_DYNAMODB": "0", "USE_CONSUL": "no", "PROXY_AUTH_NTLM": "FALSE"}),
        (RELAY, {"LD_PROJ_KEY_X": "shop"}),
        (RELAY, {"TLS_MIN_VERSION": "1.3"}),
        (RELAY, {"BASE_URI": "https://app.launchdarkly.com", "HEARTBEAT_INTERVAL": "0"}),
        (RELAY, {"REDIS_PORT": LINK, "PROMETHEUS_PORT": LINK, "DATADOG_SERVICE_HOST": "10.0.0.7"}),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_PROXY_PORT": LINK, "CONFIGCAT_PROXY_PORT_8050_TCP_PORT": "1"},
        ),
        (CONFIGCAT_PROXY, {"CONFIGCAT_CACHE_REDIS_ENABLED": "0", "CONFIGCAT_X_POLL_INTERVAL": "0"}),
        (CONFIGCAT_PROXY, {"CONFIGCAT_HTTP_API_AUTH_HEADERS": "{}"}),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_X_OFFLINE_USE_CACHE": "true", "CONFIGCAT_X_LOG_LEVEL": "warn"},
        ),
        (PROXY, {"TRUST_PROXY": "FALSE", "UNLEASH_FETCH_INTERVAL": "5000ms"}),
        (EDGE, {"STRICT": "true", "DYNAMIC": "false", "HOSTNAME": "pod", "REDIS_PORT": LINK}),
    ],
)
def test_what_means_nothing_changes_nothing(tool, variables):
    loaded = load(tool, **variables)
    assert (loaded.config, loaded.warnings) == (load(tool).config, ())


@pytest.mark.parametrize(
    ("tool", "name", "value"),
    [
        (RELAY, "CONSUL_HOST", "consul"),
        (RELAY, "USE_CONSUL", "true"),
        (RELAY, "REDIS_HOST", "redis"),
        (RELAY, "REDIS_URL", "redis://redis"),
        (RELAY, "LD_MOBILE_KEY_Y", "mob-key"),
        (RELAY, "PROXY_AUTH_DOMAIN", "corp"),
        (PROXY, "ENABLE_ALL_ENDPOINT", "TRUE"),
        (PROXY, "CORS_CREDENTIALS", "true"),
        (PROXY, "TRUST_PROXY", "1"),
        (PROXY, "LOG_LEVEL", "verbose"),
        (PROXY, "NODE_EXTRA_CA_CERTS", "/absent.pem"),
        (OFFLINE, "TOKENS", "from-a-shared-file"),
        (CONFIGCAT_PROXY, "CONFIGCAT_PROFILE_SECRET", "secret"),
        (EDGE, "DYNAMIC", "true"),
        (EDGE, "REDIRECT_HTTP_TO_HTTPS", "true"),
        (EDGE, "PRETRUSTED_TOKENS", "key@other"),
        (EDGE, "TOKENS", "*:dev.secret,no-form"),
        (CONFIGCAT_PROXY, "CONFIGCAT_CACHE_REDIS_TLS_ENABLED", "true"),
    ],
)
def test_what_has_no_effect_is_warned_of(tool, name, value):
    loaded = load(tool, **{name: value})
    assert loaded.config == load(tool).config
    assert [warning.split()[0] for warning in loaded.warnings] == [name]


@pytest.mark.parametrize(
    ("tool", "variables", "path", "expected"),
    [
        (
            RELAY,
            {"USE_REDIS": "1", "REDIS_PORT": LINK},
            "backup.redis_url",
            "redis://10.0.0.7:6380",
        ),
        (RELAY, {"USE_REDIS": "yes"}, "backup.redis_url", "redis://localhost"),
        (RELAY, {"HEARTBEAT_INTERVAL": ".5m"}, "server.heartbeat_interval", 30),
        (PROXY, {"PORT": "1", "PROXY_PORT": LINK}, "server.port", 1),
        (PROXY, {"JSON_LOGGER": "false"}, "server.log_format", "json"),
        (PROXY, {"UNLEASH_METRICS_INTERVAL": "0"}, "environment.forward_usage", False),
        (
            PROXY,
            {"CORS_ORIGIN": "localhost:3000"},
            "server.allowed_origins",
            ("https://none.invalid",),
        ),
        (EDGE, {"RUST_LOG": "warn,unleash_edge=debug"}, "server.log_level", "debug"),
        (PROXY, {"UNLEASH_NAME_PREFIX": "a,b"}, "environment.query", "namePrefix=a%2Cb"),
        (
            CONFIGCAT_PROXY,
            {
                "CONFIGCAT_TLS_ENABLED": "true",
                "CONFIGCAT_TLS_CERTIFICATES": '[{"Cert": "/C", "key": "/k"}]',
            },
            "server.tls_cert",
            "/C",
        ),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_HTTP_WEBHOOK_ENABLED": "0", "CONFIGCAT_HTTP_WEBHOOK_AUTH_USER": "u"},
            "server.disabled_routes",
            ("/hook/*",),
        ),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_DIAG_STATUS_ENABLED": "0"},
            "server.disabled_routes",
            ("/status",),
        ),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_DIAG_STATUS_ENABLED": "0", "CONFIGCAT_HTTP_STATUS_ENABLED": "1"},
            "server.disabled_routes",
            (),
        ),
        (RELAY, {"LD_ENV_Y": "sdk-key"}, "environment.name", "X"),
        (EDGE, {"DISABLE_ALL_ENDPOINT": "true"}, "server.disabled_routes", ("@off-flags",)),
        (PROXY, {}, "server.disabled_routes", ("@off-flags",)),
        (EDGE, {"INTERFACE": "[::1]"}, "server.host", "::1"),
        (EDGE, {"REDIS_URL": "redis://a,redis://b"}, "backup.redis_url", "redis://a"),
        (EDGE, {"REDIS_HOST": "a", "BACKUP_FOLDER": "/b"}, "backup.directory", None),
        (EDGE, {"TOKENS": "a:dev.1,*:dev.2"}, "environment.spare_tokens", ("a:dev.1",)),
    ],
)
def test_values(tool, variables, path, expected):
    assert setting(load(tool, **variables).config, path) == expected


@pytest.mark.parametrize(
    ("tool", "variables", "message"),
    [
        (
            RELAY,
            {"USE_PROMETHEUS": "1", "PROMETHEUS_PORT": LINK, "REDIS_TLS": "1"},
            "from PROMETHEUS_PORT",
        ),
        (RELAY, {"USE_REDIS": "1", "REDIS_HOST": "a b", "REDIS_PASSWORD": "p"}, "from REDIS_HOST"),
        (RELAY, {"LD_ENV_Y": "é", "LD_ENV_Z": "z"}, "from LD_ENV_Y"),
        (RELAY, {"USE_CONSUL": "1", "CONSUL_HOST": "consul"}, "CONSUL_HOST is not supported"),
        (PROXY, {"PROXY_PORT": LINK, "LOG_LEVEL": "info"}, "from PROXY_PORT"),
        (
            EDGE,
            {"TRUST_PROXY": "true", "PROXY_TRUSTED_SERVERS": "x", "TOKEN_HEADER": "K"},
            "from PROXY_TRUSTED",
        ),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_X_OFFLINE_ENABLED": "1", "CONFIGCAT_X_OFFLINE_USE_CACHE": "1"},
            "USE_CACHE is not",
        ),
        (EDGE, {"TOKENS": "", "DYNAMIC": "true"}, "dynamic mode.*Make a backend token"),
    ],
)
def test_an_error_names_the_right_variable(tool, variables, message):
    with pytest.raises(ConfigError, match=message):
        load(tool, **variables)


def test_only_secrets_are_masked():
    sdks = '{"production": "configcat-sdk-1/secret", "development": "configcat-sdk-1/other"}'
    secrets = secrets_of(load(CONFIGCAT_PROXY, CONFIGCAT_SDKS=sdks).config)
    assert set(secrets) == {"configcat-sdk-1/secret", "configcat-sdk-1/other"}

    secrets = secrets_of(load(PROXY, UNLEASH_PROXY_CLIENT_KEYS="development").config)
    assert secrets == ["default:development.upstream"]


@pytest.mark.parametrize(
    ("keys", "references"),
    [
        ("development", ["${UNLEASH_PROXY_CLIENT_KEYS}"]),
        ("web,development", ["${UNLEASH_PROXY_CLIENT_KEYS_1}", "${UNLEASH_PROXY_CLIENT_KEYS_2}"]),
    ],
)
def test_each_reference_names_its_own_source(keys, references):
    lookalikes = {"UNLEASH_ENVIRONMENT": "development", "UNLEASH_APP_NAME": "development"}
    printed = as_portable_toml(load(PROXY, UNLEASH_PROXY_CLIENT_KEYS=keys, **lookalikes))
    [environment] = tomllib.loads(printed)["environments"]
    assert (environment["token"], environment["frontend_keys"]) == (
        "${UNLEASH_API_TOKEN}",
        references,
    )
    assert "from UNLEASH_API_TOKEN" not in printed


def test_gitlabs_instance_id_is_the_secret():
    url = "https://gitlab.example/api/v4/feature_flags/unleash/42"
    loaded = load(PROXY, UNLEASH_URL=url, UNLEASH_INSTANCE_ID="glffct-secret")
    assert loaded.config.environments[0].token == "glffct-secret"
    assert "glffct-secret" not in as_portable_toml(loaded)


def test_a_password_is_masked_whatever_it_is_equal_to():
    loaded = load(EDGE, REDIS_HOST="redis", REDIS_PASSWORD="dev")
    assert "dev" in secrets_of(loaded.config)
    assert 'redis_password = "${REDIS_PASSWORD}"' in as_portable_toml(loaded)


@pytest.mark.parametrize(
    ("tool", "variables", "warning"),
    [
        (RELAY, {"USE_REDIS": "1", "LD_ENV_second": "sdk-2"}, "would keep old flags"),
        (RELAY, {"LD_FILTER_KEYS_shop": "web"}, "filter is ignored"),
        (
            CONFIGCAT_PROXY,
            {"CONFIGCAT_HTTP_API_CORS_ALLOWED_ORIGINS": '["https://a.b"]'},
            "also limits",
        ),
    ],
)
def test_a_difference_that_would_not_show_is_warned_of(tool, variables, warning):
    assert warning in load(tool, **variables).warnings[0]
