"""Which proxy the variables choose. No call is made, so any name can be tried."""

import httpx
import pytest

from edge.transport.proxies import proxy_for

PROXY = "http://127.0.0.1:3128"


@pytest.mark.parametrize(
    ("entry", "exempt", "proxied"),
    [
        ("corp.test", "https://corp.test https://a.b.corp.test", "https://xcorp.test"),
        (".corp.test", "https://a.corp.test", "https://corp.test"),
        ("*.corp.test", "https://a.corp.test", "https://corp.test https://xcorp.test"),
        ("CORP.test.", "https://Corp.Test https://corp.test.", "https://corp.test.other"),
        ("corp.test:443", "https://corp.test http://corp.test:443", "http://corp.test"),
        ("https://corp.test/", "https://corp.test", "http://corp.test"),
        ("bücher.test", "https://xn--bcher-kva.test", "https://bucher.test"),
        ("xn--bcher-kva.test", "https://bücher.test", "https://bucher.test"),
        ("10.1.2.3/8", "http://10.9.9.9", "http://11.0.0.1 http://[::1] http://corp.test"),
        ("0.0.1", "", "http://127.0.0.1"),
        ("fd00::/8", "http://[fd12::1]:4242", "http://[fe80::1] http://127.0.0.1"),
        ("::1", "http://[::1]:4242 http://[0:0::1]", "http://[::2]"),
        ("[::1]", "http://[::1]", "http://[::2]"),
        ("[::1]:4242", "http://[::1]:4242", "http://[::1]"),
        ("*", "http://[::1] https://corp.test", ""),
        (". : :80 [] /", "", "http://corp.test http://localhost http://127.0.0.1"),
    ],
)
def test_entries_of_no_proxy(entry, exempt, proxied):
    variables = {"ALL_PROXY": PROXY, "NO_PROXY": f"other.test, {entry},"}
    urls = f"{exempt} {proxied}".split()
    assert [url for url in urls if proxy_for(httpx.URL(url), None, variables)] == proxied.split()


@pytest.mark.parametrize(
    ("variables", "chosen"),
    [
        ({"https_proxy": PROXY, "HTTPS_PROXY": PROXY}, "https_proxy"),
        ({"https_proxy": "", "HTTPS_PROXY": PROXY}, None),
        ({"HTTPS_PROXY": PROXY, "all_proxy": "socks4://127.0.0.1"}, "HTTPS_PROXY"),
        ({"HTTPS_PROXY": PROXY, "NO_PROXY": "*"}, None),
        ({"HTTP_PROXY": PROXY}, None),
    ],
)
def test_which_variable_counts(variables, chosen):
    proxy = proxy_for(httpx.URL("https://corp.test"), None, variables)
    assert (proxy and proxy.named_by) == chosen


def test_the_setting_overrides_every_variable():
    variables = {"HTTPS_PROXY": "ftp://127.0.0.1", "NO_PROXY": "*"}
    assert proxy_for(httpx.URL("https://corp.test"), PROXY, variables).url == PROXY
