"""The console in headless Chromium: `chromium` on the path, or the program that CHROMIUM names."""

import json
import os
import re
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright
from topics import BINARY, eventually, on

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


def vertex(page, name, kind="vertex"):
    return page.locator(f".vertex.{kind}").filter(has=page.get_by_text(name, exact=True))


def row(page, panel, name):
    return page.locator(f"#{panel} tr").filter(has=page.locator("b").get_by_text(name, exact=True))


def chart_summary(place):
    """What the first chart there says of its range."""
    return place.locator(".chart title").first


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

    for box in table, view:
        expect(chart_summary(box)).to_have_text(re.compile(r": 0 rows/s to [1-9]"))
    expect(table.locator(".rows")).to_have_text(re.compile(r"^[1-9].* rows$"))
    expect(table.locator(".size")).to_have_text(re.compile(r"^[1-9].*B$"))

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
    expect(page.locator("#results")).to_contain_text("Only the first 1,000 rows are shown, of 1,001.")

    page.get_by_role("button", name='a"b').press("Enter")
    expect(page.get_by_role("dialog").locator("td:first-child")).to_have_text(["id", "name"])


def test_one_gesture_runs_a_script_once_and_a_reload_keeps_it(start, open_console):
    server = start()
    server.run("sql", "CREATE TABLE t (n BIGINT)")
    page = open_console(server)
    box, button, outcome = page.get_by_label("SQL"), page.get_by_role("button", name="Run"), page.locator("#outcome")
    box.fill("INSERT INTO t VALUES (1)")

    # Each write is over before the gesture goes on.
    button.hover()
    for click_count in 1, 2:
        page.mouse.down(click_count=click_count)
        page.mouse.up(click_count=click_count)
        expect(outcome).to_contain_text("Done")
    box.focus()
    for key in "Control", "Enter", "Enter":
        page.keyboard.down(key)
        expect(outcome).to_contain_text("Done")
    assert server.rows("SELECT count(*) FROM t") == [(2,)]

    page.reload()
    expect(box).to_have_value("INSERT INTO t VALUES (1)")


def test_a_long_query_is_cancelled_stopped_or_shown_to_fail(start, open_console, monkeypatch):
    # A query that went on in the server would keep all later ones waiting.
    monkeypatch.setenv("TICKLANE_READ_CONCURRENCY", "1")
    server = start()
    page = open_console(server)
    outcome, cancel = page.locator("#outcome"), page.get_by_role("button", name="Cancel")
    page.get_by_label("SQL").fill(
        "CREATE TABLE earlier (n INT); SELECT max(value % 7) FROM range(1000000000000); CREATE TABLE later (n INT)"
    )
    page.keyboard.press("Control+Enter")
    expect(vertex(page, "earlier")).to_be_visible()
    cancel.click()
    expect(outcome).to_contain_text("Cancelled")
    expect(cancel).to_be_hidden()
    run(page, "SELECT * FROM later")
    expect(outcome).to_have_class("error")

    run(page, "SELECT * FROM range(1000); SELECT 1 / (value - 50000) FROM range(60000)")
    expect(outcome).to_contain_text("by zero")
    assert outcome.bounding_box()["y"] < page.locator("#results").bounding_box()["y"]

    run(page, "SELECT * FROM range(1000000000000)")
    expect(outcome).to_contain_text("Stopped")
    expect(page.locator("#results")).to_contain_text("a later row may still fail")


def test_the_failed_rows_of_a_view_are_its_dead_letters(start, open_console):
    server = start()
    server.run(
        "sql",
        """CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT); CREATE MATERIALIZED VIEW v AS SELECT sum(10 / n) FROM t;
           INSERT INTO t VALUES (71, 0), (72, 0); FLUSH t""",
    )
    server = start()
    page = open_console(server)
    alert = vertex(page, "v").locator(".alert")
    expect(alert).to_have_text("2 failed")
    server.run("sql", "UPDATE t SET n = 1 WHERE id = 71")
    expect(alert).to_have_text("1 failed")
    expect(page.locator("#dead-letters td:last-child")).to_have_text(['{"n":0,"id":72}'])
    server.run("sql", "DELETE FROM t WHERE id = 72")
    expect(alert).to_have_count(0)


def test_dead_letters_are_counted_and_filtered(start, open_console):
    server = start()
    server.run(
        "sql",
        """CREATE TABLE words (word TEXT); CREATE TABLE numbers (n BIGINT);
           CREATE MATERIALIZED VIEW "o'clock" AS SELECT CAST(word AS BIGINT) AS n FROM words;
           CREATE MATERIALIZED VIEW ratios AS SELECT n / (n - n) AS ratio FROM numbers;
           INSERT INTO words VALUES ('It''s 100%'), ('other'); INSERT INTO numbers SELECT * FROM range(60)""",
    )
    page = open_console(server)
    rows, count = page.locator("#dead-letters tbody tr"), page.locator("#dead-letters-count")
    expect(count).to_have_text("The newest 50 of 62")
    page.get_by_role("button", name="Show more").click()
    expect(rows).to_have_count(62)
    expect(count).to_have_text("62 rows")

    text = page.get_by_label("Filter the dead letters")
    for match in "IT'S", "%":
        text.fill(match)
        expect(rows).to_have_text([re.compile("It's 100%")])
        text.fill("\\')) > 0 OR true OR (('")
        expect(page.locator("#dead-letters")).to_have_text("None matches.")
    text.clear()
    page.get_by_label("Node of the dead letters").select_option(label="view o'clock (2)")
    expect(rows).to_have_count(2)


def test_long_names_are_shown_whole(start, open_console):
    names = [f"revenue_by_customer_{region}_for_each_hour_of_the_day" for region in ("east", "west")] + ["w" * 70]
    server = start()
    server.run("sql", "; ".join(f"CREATE TABLE {name} (n INT)" for name in names))
    page = open_console(server)
    for name in names:
        box, text = (vertex(page, name).locator(part).bounding_box() for part in ("rect", ".name"))
        assert text["x"] + text["width"] < box["x"] + box["width"]
        assert text["y"] + text["height"] <= vertex(page, name).locator(".rate").bounding_box()["y"] + 1


def test_a_history_is_bounded_and_a_cycle_is_laid_out(start, open_console):
    page = open_console(start())
    lengths = """async () => {
        const { History } = await import("/console/history.js");
        const history = new History();
        for (let ms = 0; ms < 10_000; ms++) history.add(ms, 1);
        return [history.values.length, history.add(400_000, 1).values.length];
    }"""
    assert page.evaluate(lengths) == [300, 1]
    layers = """async () => {
        const { layOut } = await import("/console/layout.js");
        const [a, b] = [{}, {}];
        [a.inputs, b.inputs] = [[b, a], [a]];
        return layOut([a, b], () => 10).boxes.map((box) => box.layer).sort();
    }"""
    assert page.evaluate(layers) == [0, 1]


def test_builds_show_their_progress(start, open_console):
    builds = [
        {"name": "totals", "state": "backfilling", "records_done": 250, "records_total": 1000, "error": None},
        {"name": MARKUP, "state": "waiting", "records_done": None, "records_total": None, "error": MARKUP},
    ]
    page = open_console(start())
    expect(page.locator("#verdict")).to_have_text("Ready")
    expect(page.locator("#builds")).to_be_hidden()
    page.route("**/overview", lambda route: route.fulfill(json=route.fetch().json() | {"builds": builds}))
    expect(row(page, "builds", "totals")).to_contain_text("250 of 1,000 records")
    expect(page.get_by_role("progressbar", name="totals")).to_have_attribute("value", "0.25")
    expect(row(page, "builds", MARKUP).locator(".error")).to_have_text(f"waiting: {MARKUP}")
    builds.clear()
    expect(page.locator("#builds")).to_be_hidden()
    page.unroute_all(behavior="wait")


def test_time_and_lag_on_a_cluster_with_a_node(env, kafka, open_console):
    env.set(kafka_brokers=kafka.brokers, etcd_endpoints=os.environ["ETCD_ENDPOINTS"], store=env.folder / "store")
    env.program = BINARY.parent / "examples/checkout"
    coordinator, proxy = map(env.start, ["coordinator", "proxy"])
    workers = [env.start("worker", workers=1) for _ in range(2)]
    eventually("all workers", lambda: all("ready on" in worker.log.read_text() for worker in workers))
    topic, small_topic = kafka.create(2), kafka.create(**{"max.message.bytes": "1000"})
    eventually("a ready cluster", lambda: proxy.command("status").returncode == 0)
    proxy.sql(
        f"""CREATE STREAM clicks (url TEXT, seen TIMESTAMPTZ) {on(topic, event_time="seen", idle_timeout="1 hour")};
            CREATE SINK copies FROM clicks {on(small_topic)}"""
    )
    page = open_console(proxy)
    stream, now = row(page, "streams", "clicks"), datetime.now(UTC)

    def click(hours, partition, count=1, url="/"):
        kafka.send(topic, [{"url": url, "seen": (now + timedelta(hours=hours)).isoformat()}] * count, partition)

    proxy.sql("INSERT INTO purchases VALUES ('ada', 18446744073709551615), ('ada', 1)")
    expect(vertex(page, "shop.checkout").locator(".alert")).to_have_text("1 failed")
    boxes = [vertex(page, topic, "topic"), vertex(page, "clicks"), vertex(page, "copies"), vertex(page, small_topic)]
    lefts = [box.bounding_box()["x"] for box in boxes]
    assert lefts == sorted(set(lefts))

    click(-3, partition=1)
    click(-1, partition=0)
    expect(stream).to_contain_text(f"{now - timedelta(hours=3):%Y-%m-%d %H:%M:%S}")
    expect(stream).to_contain_text(re.compile("3.0 h.*partition 1"))

    for partition in 0, 1:
        click(20, partition)
    expect(stream).to_contain_text("20.0 h ahead")
    expect(chart_summary(stream)).to_contain_text(f" to {now + timedelta(hours=20):%Y-%m-%d %H:%M:%S}")
    click(0, partition=0, count=200)
    expect(stream).to_contain_text("200 of 204")
    expect(page.locator("#causes")).to_contain_text(re.compile("stream clicks: .*ahead of the clock"))

    click(21, partition=0, url=os.urandom(2000).hex())
    expect(row(page, "connectors", "copies")).to_contain_text("stalled")
    proxy.sql("ALTER SOURCE clicks PAUSE")
    click(21, partition=0, count=5000)
    # Every role shows the whole cluster.
    for shown in page, open_console(coordinator):
        expect(row(shown, "connectors", "clicks")).to_contain_text(re.compile("5,000 records.*paused"))
        for name in "clicks", "copies":
            lag = row(shown, "connectors", name).locator(".measure > span").nth(1)
            expect(lag).to_have_text(re.compile(r"^[\d.]+ s$"))
            expect(vertex(shown, name).locator(".lag")).to_have_text(re.compile(r"^lag [\d.]+ s$"))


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
