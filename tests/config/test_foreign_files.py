"""Relay's .conf file and the YAML file of ConfigCat's Proxy."""

import os
from pathlib import Path

import pytest

from edge.config.foreign import detect, gcfg, ld_relay, ld_relay_file
from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.show import as_portable_toml
from edge.errors import ConfigError
from tests.config.test_toml import SAVED_AS

RELAY_FILE = """\
; Keys for two environments.
[main]
    PORT = 8035  # not the default
    heartbeatInterval = 15s

[Events]
    sendEvents

[Redis]
    host = "cache"
    password = "a;b#\\"c"

[Environment "Shop Production"]
    sdkKey = "sdk-one"
    envId = id-one
    prefix = shop
    allowedOrigin = "https://a.example"
    allowedOrigin = "https://b.example"

[Environment "test"]
    sdkKey = sdk-two
    secureMode = yes
    prefix = test
"""
RELAY_VARIABLES = {
    "PORT": "8035",
    "HEARTBEAT_INTERVAL": "15s",
    "USE_EVENTS": "true",
    "USE_REDIS": "true",
    "REDIS_HOST": "cache",
    "REDIS_PASSWORD": 'a;b#"c',
    "LD_ENV_Shop Production": "sdk-one",
    "LD_CLIENT_SIDE_ID_Shop Production": "id-one",
    "LD_ALLOWED_ORIGIN_Shop Production": "https://a.example,https://b.example",
    "LD_PREFIX_Shop Production": "shop",
    "LD_ENV_test": "sdk-two",
    "LD_PREFIX_test": "test",
    "LD_SECURE_MODE_test": "true",
}
CONFIGCAT_FILE = """\
sdks:
  my-shop:
    key: sdk-one
    poll_interval: 30
    default_user_attributes: {Plan: free, Seats: 1}
  local:
    key: sdk-two
    offline: {enabled: true, local: {file_path: flags.json}}
http:
  port: 8055
  api:
    cors: &cors
      allowed_origins: ["https://a.example"]
  cdn_proxy: {cors: *cors}
  sse: {heart_beat_interval: 5, headers: {}, cors: *cors}
  ofrep: {enabled: no}
log:
  level: warn
cache:
"""
CONFIGCAT_VARIABLES = {
    "CONFIGCAT_SDKS": '{"my-shop": "sdk-one", "local": "sdk-two"}',
    "CONFIGCAT_MY_SHOP_POLL_INTERVAL": "30",
    "CONFIGCAT_MY_SHOP_DEFAULT_USER_ATTRIBUTES": '{"Plan": "free", "Seats": 1}',
    "CONFIGCAT_LOCAL_OFFLINE_ENABLED": "true",
    "CONFIGCAT_LOCAL_OFFLINE_LOCAL_FILE_PATH": "flags.json",
    "CONFIGCAT_HTTP_PORT": "8055",
    "CONFIGCAT_HTTP_SSE_HEARTBEAT_INTERVAL": "5",
    "CONFIGCAT_HTTP_API_CORS_ALLOWED_ORIGINS": '["https://a.example"]',
    "CONFIGCAT_HTTP_OFREP_ENABLED": "false",
    "CONFIGCAT_LOG_LEVEL": "warn",
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="settings", **variables):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return detect.from_file(path, variables)

    return read


@pytest.mark.parametrize("saved", [str.encode, *SAVED_AS.values()], ids=["plain", *SAVED_AS])
@pytest.mark.parametrize(
    ("text", "tool", "variables"),
    [
        (RELAY_FILE, ld_relay.RELAY, RELAY_VARIABLES),
        (CONFIGCAT_FILE, CONFIGCAT_PROXY, CONFIGCAT_VARIABLES),
    ],
    ids=["relay", "configcat"],
)
def test_a_file_says_the_same_as_its_variables(read, saved, text, tool, variables):
    loaded = read(saved(text))
    assert (loaded.config, loaded.warnings) == (tool.load(variables).config, ())
    assert [path.name for path in loaded.files] == ["settings"]


def test_variables_go_on_top(read):
    config = read(RELAY_FILE, PORT="1", LD_ENV_test="sdk-new", LD_ENV_more="sdk-3").config
    assert config.server.port == 1
    assert [it.token for it in config.environments] == ["sdk-one", "sdk-new", "sdk-3"]
    assert config.environments[1].secure_mode

    sdks = '{"my-shop": "sdk-new", "more": "sdk-3"}'
    config = read(CONFIGCAT_FILE, CONFIGCAT_HTTP_PORT="1", CONFIGCAT_SDKS=sdks).config
    assert config.server.port == 1
    assert [it.token for it in config.environments] == ["sdk-new", None, "sdk-3"]


def test_a_pipe_is_read_only_once():
    reading, writing = os.pipe()
    os.write(writing, b'[[environments]]\nname = "a"\nvendor = "configcat"\ntoken = "t"\n')
    os.close(writing)
    assert detect.from_file(Path(f"/dev/fd/{reading}"), {}).config.environments[0].name == "a"
    os.close(reading)


def test_our_own_file_may_have_any_name(read):
    text = '[[environments]]\nname = "a"\nvendor = "configcat"\ntoken = "t"\n'
    assert read(text, "flags.conf").config.server.mimic is None


def test_every_variable_that_relays_file_can_give_is_in_the_table():
    for section in ld_relay_file.SECTIONS.values():
        for variable in section.values():
            name = f"{variable}X" if variable.endswith("_") else variable
            variables = {"LD_ENV_X": "key", name: "0"}
            draft = ld_relay.Draft(variables)
            draft.environments["X"] = {}
            assert name in ld_relay.RELAY._match_variables(draft)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[Environment "a"]\nsdkKey = SECRET\nsecureMod = true', "line 3.* nearest is secureMode"),
        ('[Main]\n[Enviroment "a"]', "line 2.* nearest is Environment"),
        ('[Environment "a"]\nsdkKey = "SECRET', "line 2 must be"),
        ('[Environment "a"]\nenvId = x', r'\[Environment "a"\] needs sdkKey, or LD_ENV_a'),
        ("[Environment]\nsdkKey = SECRET", "line 1 needs a name"),
        ("[Main]\nport = 1", "there are no environments"),
        (
            '[Main]\nport = x\n[Environment "a"]\nsdkKey = SECRET',
            r"from \[Main\] port in .*settings",
        ),
        ("[AutoConfig]\nkey = SECRET", r"\[AutoConfig\] key in .* is not supported"),
        (
            '[Consul]\nhost = c\n[Environment "a"]\nsdkKey = SECRET',
            r"\[Consul\] host .* not supported",
        ),
        ("sdks:\n  a: {key: SECRET}\n  a: {key: SECRET}", "'a' is there twice"),
        ("sdks: [SECRET]", "sdks must be a mapping"),
        ("sdks:\n  a: {key: SECRET}\nhttp: {port: x}", "from http.port in"),
        ("sdks:\n  a: {key: SECRET}\ncache: {redis: {enabled: true}}", "cache.redis.enabled in"),
        ("sdks:\n\ta: SECRET", "is not valid YAML"),
    ],
)
def test_an_error_names_the_place_in_the_file(read, text, message):
    with pytest.raises(ConfigError, match=message) as error:
        read(text)
    assert "SECRET" not in str(error.value)


def test_an_unknown_setting_is_warned_of(read):
    [warning] = read(RELAY_FILE + "[HTTP]\nenableCompression = true").warnings
    assert warning.startswith("[HTTP] enableCompression in ")
    [warning] = read(CONFIGCAT_FILE + "htpp: {port: 1}").warnings
    assert warning.startswith("htpp.port in ")


def test_the_file_that_check_prints_holds_none_of_their_secrets(read):
    printed = as_portable_toml(read(RELAY_FILE)) + as_portable_toml(read(CONFIGCAT_FILE))
    assert "sdk-one" not in printed
    assert "# Set LD_ENV_Shop_Production_1 to the secret alone" in printed
    assert 'frontend_keys = ["my-shop"]' in printed


@pytest.mark.parametrize(
    ("written", "value"),
    [("a b ; c", "a b"), ('" a " b', " a  b"), ("a\\\nb", "ab"), (r'"\\\t"', "\\\t"), ("", "")],
)
def test_relays_values(written, value):
    _, entry = gcfg.parse(f"[s]\nname = {written}\n")
    assert entry.value == value


def test_with_no_options_the_first_usual_file_is_taken(tmp_path, monkeypatch):
    paths = [tmp_path / name for name in ("absent", "first", "second")]
    for path in paths[1:]:
        path.touch()
    monkeypatch.setattr(detect, "USUAL_FILES", paths)
    assert detect.usual_file() == paths[1]
