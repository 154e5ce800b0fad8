"""The console in headless Chromium: `chromium` on the path, or the program that CHROMIUM names."""

import json
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

# It has no dot, because the part of a name before a dot is a database.
MARKUP = "<script>ran=1</script><img src=x onerror=ran=1>"

# Keeps the browser's own background requests from leaving the machine.
NO_DNS = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert program, "install chromium, or name such a browser in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", NO_DNS])


@pytest.fixture
def open_console(browser):
    """Opens a server's console. The test fails if the page throws, breaks its policy or calls another origin."""
    context = browser.new_context()
    errors = []

    def open_console(server):
        origin = f"http://{server.address}/"
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
        page.on("request", lambda request: request.url.startswith(origin) or errors.append(request.url))
        assert "default-src 'self'" in page.goto(origin).headers["content-security-policy"]
        return page

    yield open_console
    context.close()
    assert errors == []


def run(page, script):
    page.get_by_label("SQL").fill(script)
    page.keyboard.press("Control+Enter")
    expect(page.locator("#outcome")).not_to_have_text("Running…")


def vertex(page, name):
    return page.locator(".vertex").filter(has=page.get_by_text(name, exact=True))


def test_the_graph_shows_a_view_over_a_table_and_its_rate(start, open_console):
    server = start()
    server.run("sql", "CREATE TABLE sales (n BIGINT); CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM sales")
    page = open_console(server)
    table, view = vertex(page, "sales"), vertex(page, "total")
    expect(table.locator(".kind")).to_have_text("table")
    expect(view.locator(".kind")).to_have_text("view")
    assert table.bounding_box()["x"] + table.bounding_box()["width"] < view.bounding_box()["x"]

    expect(view.locator(".rate")).to_have_text("0 → 0 rows/s")
    for _ in range(100):
        server.run("sql", "INSERT INTO sales VALUES " + ", ".join(["(1)"] * 100))
        if re.match("[1-9]", view.locator(".rate").text_content()):
            break
        page.wait_for_timeout(200)
    else:
        pytest.fail("the view's rate stayed at zero")

    server.run("sql", "CREATE TABLE other (n BIGINT)")
    expect(vertex(page, "other")).to_be_visible()
    page.get_by_label("Follow a name").fill("total")
    expect(vertex(page, "other")).to_have_count(0)
    expect(table).to_be_visible()


def test_markup_shows_as_text(start, open_console):
    server = start()
    server.run(
        "sql",
        f"""CREATE TABLE "{MARKUP}" ("{MARKUP}" TEXT);
            CREATE MATERIALIZED VIEW numbers AS SELECT CAST("{MARKUP}" AS BIGINT) AS n FROM "{MARKUP}";
            INSERT INTO "{MARKUP}" VALUES ('{MARKUP}')""",
    )
    page = open_console(server)
    expect(page.locator("#graph")).to_contain_text(MARKUP)
    expect(page.locator("#dead-letters td").last).to_contain_text(MARKUP)

    run(page, f'SELECT * FROM "{MARKUP}"')
    expect(page.locator("#results th, #results td")).to_have_text([MARKUP, MARKUP])
    run(page, f'DESCRIBE "no {MARKUP}"')
    expect(page.locator("#outcome.error")).to_contain_text(MARKUP)

    page.get_by_role("button", name=MARKUP).click()
    expect(page.get_by_role("dialog", name=MARKUP).get_by_role("cell").first).to_have_text(MARKUP)

    assert page.locator("body script, img").count() == 0
    assert page.evaluate("window.ran") is None


def test_the_sql_box(start, open_console):
    page = open_console(start())
    run(page, """CREATE TABLE "a""b" (id BIGINT, name TEXT); INSERT INTO "a""b" VALUES (1, 'Ada'), (2, NULL)""")
    expect(page.locator("#results p")).to_have_count(2)

    run(page, 'SELECT * FROM "a""b" ORDER BY id; SELECT * FROM missing')
    expect(page.locator("#results td")).to_have_text(["1", "Ada", "2", "NULL"])
    expect(page.locator("#outcome.error")).to_contain_text("missing")

    run(page, "SELECT * FROM generate_series(1, 1001)")
    expect(page.locator("#results td")).to_have_count(1000)
    expect(page.locator("#results")).to_contain_text("Only the first 1,000 rows")

    page.get_by_role("button", name='a"b').press("Enter")
    expect(page.get_by_role("dialog").locator("td:first-child")).to_have_text(["id", "name"])


def test_the_token_is_asked_for_until_it_is_right(start, open_console, monkeypatch):
    token = "only-for-tests-of-the-console"
    monkeypatch.setenv("TICKLANE_TOKEN", token)
    page = open_console(start())
    field, alert = page.get_by_label("Token"), page.get_by_role("alert")
    expect(field).to_be_focused()
    expect(alert).to_be_hidden()

    field.fill("wrong")
    field.press("Enter")
    expect(alert).to_contain_text("refused")
    expect(page.get_by_role("main")).to_be_hidden()

    field.fill(token)
    field.press("Enter")
    expect(page.locator("#verdict")).to_have_text("Ready")
    page.reload()
    expect(page.get_by_role("button", name="dead_letters")).to_be_visible()
    assert token not in json.dumps(page.context.storage_state())


def test_a_server_that_has_gone_is_reported(start, open_console):
    server = start()
    page = open_console(server)
    expect(page.locator("#verdict")).to_have_text("Ready")
    server.kill()
    expect(page.locator("#verdict")).to_have_text("Server unreachable")
    run(page, "SELECT 1")
    expect(page.locator("#outcome")).to_contain_text("may or may not have run")


def test_every_role_serves_the_overview(served, open_console):
    for server in [served, *served.others]:
        page = open_console(server)
        expect(page.locator("#verdict")).to_have_text("Ready")
        expect(page.locator("#lines b")).to_contain_text(["worker"])
        expect(page.locator("#collections")).to_contain_text("dead_letters" if server is served else served.address)
        page.close()
