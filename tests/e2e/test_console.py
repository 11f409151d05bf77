import pytest
from playwright.async_api import expect

from tests.support.fixtures import environment
from tests.support.unleash import PRO, document, feature, report, variant, when

HTML = '<img src=x onerror="window.hacked=1">'
FLAGS = [
    feature(HTML, when(variants=[variant("v", 1000, "string", HTML)])),
    feature("checkout", PRO),
]
FLAGS += [feature(f"filler-{n}") for n in range(3498)]


@pytest.fixture
async def console(start, stub, browser):
    stub.document = document(*FLAGS)
    edge = await start(
        environment(url=stub.url, poll_interval=0.5),
        server={"admin_key": "admin", "base_path": "/flags"},
    )
    edge.url += "/flags"
    page, errors = await browser.new_page(viewport={"width": 360, "height": 700}), []
    page.on("pageerror", errors.append)
    await page.goto(f"{edge.url}/console/")
    yield edge, page
    assert errors == []


async def sign_in(page, key):
    await page.get_by_label("Admin key").fill(key)
    await page.keyboard.press("Enter")


async def test_only_the_admin_key_shows_anything(console):
    _, page = console
    for key in ("wrong", "web", "server"):
        await sign_in(page, key)
        await expect(page.get_by_role("alert")).to_have_text("That is not the admin key.")
        assert "checkout" not in await page.content()
    await sign_in(page, "admin")
    await expect(page.locator("#environments")).to_contain_text("3500 flags")
    await page.get_by_text("Sign out").click()
    assert "3500" not in await page.content()


async def test_search_the_playground_and_a_live_change(console, stub):
    edge, page = console
    await sign_in(page, "admin")
    await expect(page.locator("#count")).to_have_text("3500 of 3500 flags")
    await page.get_by_label("Search flags").fill("CHECK")
    row = page.locator("details")
    await expect(row.locator("code")).to_have_text("false")
    await row.locator("summary").press("Enter")
    await page.locator("#context").fill("{")
    await expect(page.locator("#context-problem")).to_contain_text("JSON")
    await page.locator("#context").fill(f"{edge.url}/api/frontend?properties%5Bplan%5D=pro")
    await expect(row.get_by_text('plan is "pro"')).to_be_visible()
    stub.document = document(FLAGS[0], feature("checkout", enabled=False), *FLAGS[2:])
    await expect(row.get_by_text("it is switched off")).to_be_visible()
    await edge.post("/api/frontend/client/metrics", "web", report({"checkout": (4, 1)}))
    await page.get_by_role("button", name="Flags", exact=True).click()
    await expect(row).to_contain_text("reported 4 on, 1 off")
    await page.get_by_role("button", name="Changes").click()
    await expect(page.locator("#rows")).to_contain_text("changed: checkout")


async def test_names_and_values_stay_text_and_fit_a_phone(console):
    edge, page = console
    await sign_in(page, "admin")
    await expect(page.locator("summary b").first).to_have_text(HTML)
    await expect(page.locator("summary code").first).to_contain_text("<img src=x")
    measured = await page.evaluate(
        "[window.hacked, document.images.length, document.documentElement.scrollWidth]"
    )
    assert measured == [None, 0, 360]
    assert "default-src 'none'" in (await edge.get("/console")).headers["Content-Security-Policy"]
