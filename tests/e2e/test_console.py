"""The console, in Chromium."""

import json
import re
import shlex

import pytest
from playwright.async_api import expect

from edge.app import monitoring
from edge.server.load.overload import OverloadWatch
from tests.support.fixtures import environment
from tests.support.pairs import COMPARED, borrowing
from tests.support.sdk_requests import FLAGS, NARROW_KEY, requests_of
from tests.support.stub import hydration
from tests.support.tools import becomes, eventually
from tests.support.unleash import PRO, document, feature, report, rollout, variant, when
from tests.support.vendors import VENDORS

HTML = '<img src=x onerror="window.hacked=1">'
MANY = [
    feature(HTML, when(variants=[variant("v", 1000, "string", HTML)])),
    feature("checkout", PRO),
    *(feature(f"filler-{n}") for n in range(3498)),
]
PHONE = {"width": 360, "height": 700}
SERVER = {"admin_key": "admin", "base_path": "/flags"}


@pytest.fixture
async def open_console(start, stub, browser):
    errors = []

    async def open_console(payload, *, key="admin", **settings):
        stub.document = payload
        edge = await start(environment(url=stub.url, poll_interval=0.2, **settings), server=SERVER)
        edge.url += "/flags"

        page = await browser.new_page(viewport=PHONE)
        page.on("pageerror", errors.append)
        await page.goto(f"{edge.url}/console/")
        await sign_in(page, key)
        return edge, page

    yield open_console
    assert errors == []


async def sign_in(page, key):
    await page.get_by_label("Admin key").fill(key)
    await page.keyboard.press("Enter")


async def open_view(page, name):
    await page.get_by_role("button", name=name, exact=True).click()


def rows(page):
    return page.locator("#rows > details")


def as_curl(edge, request):
    """As a browser's "Copy as cURL" writes it."""
    url = re.sub(r"[\[\]{}]", r"\\\g<0>", edge.url + request.url)
    lines = [f"curl {shlex.quote(url)}", "-H 'Accept-Encoding: gzip'", "-H 'If-None-Match: *'"]
    if request.key:
        lines.append(f"-H 'authorization: {request.key}'")
    if request.body:
        lines.append(f"--data-raw {shlex.quote(json.dumps(request.body))}")
    return " \\\n  ".join(lines)


async def test_only_the_admin_key_shows_anything(open_console):
    _, page = await open_console(document(feature("checkout")), key="wrong")
    for key in ("web", "server", "admin"):
        await expect(page.get_by_role("alert")).to_have_text("That is not the admin key.")
        assert "checkout" not in await page.content()
        await sign_in(page, key)

    await expect(rows(page)).to_contain_text("checkout")
    await page.get_by_text("Sign out").click()
    assert "checkout" not in await page.content()


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_pasted_request_gets_its_sdks_answer(open_console, vendor):
    edge, page = await open_console(FLAGS[vendor], vendor=vendor, **NARROW_KEY)

    for number in range(6):
        request = requests_of(f"o'u{number}", plan="pro" if number % 2 else "free")[number]
        expected = {name: json.dumps(value) for name, value in (await request.values(edge)).items()}
        await page.locator("#context").fill(as_curl(edge, request))

        await expect(page.locator("#reading")).to_contain_text(f"u{number}")
        await expect(page.locator("#reading")).to_contain_text(f"{request.api}'s")
        names = await rows(page).locator("summary b").all_text_contents()
        values = await rows(page).locator("summary code").all_text_contents()
        assert dict(zip(names, values, strict=True)) == expected | {"secret": "hidden"}


async def test_search_and_filters_among_3500_flags(open_console):
    edge, page = await open_console(document(*MANY))
    await expect(page.locator("#count")).to_have_text("3,500 of 3,500 flags")
    assert await rows(page).count() == 50
    await expect(page.locator("#samples")).to_be_hidden()

    await page.get_by_label("Filter by result").select_option("False")
    await expect(rows(page).locator("summary b")).to_have_text(["checkout"])
    await page.locator("#context").fill("{")
    await expect(page.locator("#context-problem")).to_contain_text("JSON")
    await page.locator("#context").fill(f"{edge.url}/api/frontend?properties%5Bplan%5D=pro")
    await expect(page.locator("#count")).to_have_text("0 of 3,500 flags")

    await page.get_by_label("Filter by result").select_option("All")
    await page.get_by_label("Search flags").fill("CHECK")
    await rows(page).locator("summary").press("Enter")
    await expect(rows(page).get_by_text('plan is "pro"')).to_be_visible()

    await edge.post("/api/frontend/client/metrics", "web", report({"checkout": (4, 1)}))
    await open_view(page, "Flags")
    await page.get_by_label("Filter by result").select_option("In use")
    await expect(rows(page)).to_contain_text("reported 4 on, 1 off")


async def test_a_change_shows_with_the_user_that_it_hit(open_console, stub):
    def flags(percent):
        child = feature("child", dependencies=[{"feature": "checkout"}])
        return document(feature("checkout", rollout(percent, "gr1", "userId")), child)

    _, page = await open_console(flags(90))
    await page.locator("#context").fill('{"userId": "123"}')
    await expect(page.locator("#history")).to_contain_text("No change has touched this user's")

    stub.document = flags(5)
    await expect(page.locator("#history")).to_contain_text("checkout true → false")
    await expect(page.locator("#history")).to_contain_text("checkout: rollout 90 % → 5 %")
    await expect(rows(page).first).to_contain_text("Not in the 5 % rollout.")
    await expect(rows(page).last).to_contain_text("✗ the parent checkout must be enabled")

    await page.get_by_label("Search flags").fill("child")
    await open_view(page, "Changes")
    await expect(page.locator("#rows")).to_contain_text("checkout: rollout 90 % → 5 %")
    await page.get_by_label("Search flags").fill("child")
    await expect(page.locator("#count")).to_contain_text("0 of 1 change since")


async def test_a_dead_stream_and_a_dead_instance_are_called_so(open_console, stub):
    stub.greeting = lambda _: hydration(stub.document)
    edge, page = await open_console(document(feature("a")), sync="stream")
    card = page.locator("#environments")
    await expect(card).to_contain_text("Streaming")

    await stub.stop()
    await expect(card).to_contain_text("Not in sync")
    await expect(card).to_contain_text(re.compile(r"Failing, last at \d\d:\d\d:\d\d"))
    await expect(card).not_to_contain_text("Streaming")

    await edge.edge.stop()
    await expect(page.get_by_role("alert")).to_contain_text("Flag Edge does not answer")


async def test_traffic_is_drawn_and_refused_keys_are_listed(open_console, monkeypatch):
    monkeypatch.setattr(monitoring, "SAMPLE_SECONDS", 0.1)
    edge, page = await open_console(document(feature("a")))
    await open_view(page, "Traffic")
    await expect(page.locator("#charts svg")).to_have_count(4)

    await edge.get("/api/frontend", "wrong")
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (4, 1)}))

    await expect(page.locator("#refused")).to_contain_text("8810ad58 No environment lists this key")
    for title in ("Requests from SDKs", "Flag uses that SDKs report", "Refused keys"):
        chart = page.get_by_role("img", name=re.compile(f"{title}: .* now, [1-9].* at most"))
        await expect(chart).to_be_visible()
    await expect(page.get_by_role("img", name="(5xx): 0/s now, 0/s at most")).to_be_visible()


async def test_names_and_values_stay_text_and_fit_a_phone(open_console, stub):
    edge, page = await open_console(document())
    stub.document = document(*MANY[:2], feature("long" * 40))
    await page.locator("#context").fill(json.dumps({"userId": HTML}))

    for view in ("A user", "Changes", "Flags"):
        await open_view(page, view)
        await expect(page.locator("#rows b").first).to_have_text(HTML)
        measured = await page.evaluate(
            "[window.hacked, document.images.length, document.documentElement.scrollWidth]"
        )
        assert measured == [None, 0, PHONE["width"]]
    assert "default-src 'none'" in (await edge.get("/console")).headers["Content-Security-Policy"]


async def test_the_comparison_names_each_flag_that_differs(start_pair, browser):
    old = document(feature(HTML), feature("checkout", PRO), feature("lent"))
    edge = await start_pair(old, document(feature("checkout")), old=COMPARED, new=borrowing("lent"))
    await edge.enabled("plan=pro")
    await becomes(lambda: edge.metric("edge_differences_total"), 1)

    page = await browser.new_page(viewport=PHONE)
    await page.goto(f"{edge.url}/console#key=admin")
    await open_view(page, "Comparison")
    cards = page.locator("#rows > div")
    await expect(cards).to_have_text(
        [f"{HTML} differed in 1 request (100%)0 since this page was opened"]
    )

    await edge.enabled()
    await expect(cards.last).to_contain_text("checkout differed in 1 request (50%)1 since")
    assert await page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]

    await page.get_by_role("button", name="Borrows 1 flag from old").click()
    await expect(page.locator("#count")).to_contain_text("is compared with no other")
    await open_view(page, "Flags")
    await expect(rows(page).last).to_contain_text("borrowed from old")


async def test_a_card_names_a_job_that_keeps_failing(open_console, monkeypatch):
    async def fail(_):
        raise RuntimeError

    monkeypatch.setattr(OverloadWatch, "run", fail)
    _, page = await open_console(document(feature("checkout")))
    await expect(page.get_by_text('The job "overload watch" keeps failing')).to_be_visible()


async def test_a_late_answer_from_before_the_view_was_cleared_is_dropped(open_console):
    _, page = await open_console(document(feature("checkout")))
    await expect(rows(page)).to_have_count(1)
    held = {"explain": [], "history": []}
    await page.route("**/admin/history", lambda route: held["history"].append(route))
    await page.locator("#context").fill('{"userId": "u1"}')
    await eventually(lambda: held["history"])

    await page.route("**/admin/explain", lambda route: held["explain"].append(route))
    await open_view(page, "A user")
    await eventually(lambda: held["explain"])
    async with page.expect_request_finished(lambda request: request.url.endswith("history")):
        await held["history"][0].continue_()

    await page.unroute("**/admin/explain")
    await expect(page.locator("#reading")).to_contain_text("u1")
