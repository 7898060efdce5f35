"""The dashboard as its user meets it, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from integration.harness import Agent, free_port, slimfaas, worker, write_function
from integration.harness.browser import chromium, tab

HOSTILE = "<img src=x onerror=alert(1)>\"'><b id=injected>"
NO_RETRIES = slimfaas(Configuration={"DefaultAsync": {"TimeoutRetries": []}})
MIRROR = """
    import fdk

    @fdk.function
    def mirror(request):
        print("saw", request.text)
        return fdk.Response(request.body, 400, {"Content-Type": "text/html", "X-Seen": request.text})
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    for name in ("probe", "cold", "sleeper"):
        write_function(folder / name)
    write_function(folder / "flaky", annotations=NO_RETRIES)
    write_function(folder / "mirror", MIRROR)
    write_function(folder / "broken", "import no_such_module")
    write_function(folder / "hidden", annotations=slimfaas(DefaultVisibility="Private"))
    trigger = {"MetricName": "steady", "Query": "2 + 2", "Threshold": 2}
    write_function(folder / "scaled", annotations=slimfaas(Scale={"Triggers": [trigger]}))
    with Agent(folder, "--scrape-interval", 1, workers=True) as agent:
        yield agent


@pytest.fixture
def blank(browser):
    with tab(browser) as page:
        yield page


@pytest.fixture
def page(blank, agent):
    blank.goto(agent.dashboard_link())
    expect(blank.get_by_text("Live")).to_be_visible()
    return blank


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row(page, title, text):
    return card(page, title).get_by_role("row").filter(has_text=text).first


def open_function(page, name):
    card(page, "Functions").get_by_role("link", name=name, exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_the_printed_link_signs_in_once_and_a_reload_keeps_it(blank, agent):
    link = agent.wait_for_line("Dashboard:").split()[1]
    assert agent.token not in link
    blank.goto(link)
    open_function(blank, "probe")
    assert link.partition("=")[2] not in blank.url
    blank.reload()
    expect(card(blank, "Call it")).to_be_visible()

    second = blank.context.new_page()
    second.goto(blank.url)
    expect(second.get_by_text("Sign in with a link")).to_be_visible()
    second.goto(link)
    expect(second.get_by_role("alert")).to_contain_text("has been used")
    second.goto(agent.cli("dashboard").stdout.strip())
    expect(card(second, "Functions")).to_be_visible()
    with second.expect_request("**/sign-out") as request:
        press(second, "Sign out")
    key = {"Authorization": request.value.headers["authorization"]}
    expect(second.get_by_text("Sign in with a link")).to_be_visible()
    assert agent.http.post("/dashboard/api/summary", headers=key).status_code == 401


def test_a_call_appears_with_its_state_its_times_and_its_logs(page, agent, gate):
    expect(row(page, "Functions", "cold")).to_contain_text("Asleep")
    call = agent.start_call(f"cold/report?act=hold&until={gate}", content="the first")
    expect(row(page, "Functions", "cold")).to_contain_text("Busy")
    expect(row(page, "Recent calls", "/report")).to_contain_text("running")
    row(page, "Recent calls", "/report").get_by_role("button").click()
    expect(page.get_by_label("Log lines")).to_contain_text("holding the first")
    gate.touch()
    expect(card(page, "Recent calls")).to_contain_text(call.result().headers["Fn-Call-Id"])
    cells = row(page, "Recent calls", "/report").get_by_role("cell")
    expect(cells.nth(3)).to_have_text("200")
    expect(cells.nth(5)).to_have_text(re.compile(r"\d m?s"))  # its cold start

    open_function(page, "cold")
    expect(page.locator("figure", has_text="Replicas")).to_contain_text("ready1wanted1")
    expect(page.locator("figure", has_text="Latency")).to_contain_text(re.compile(r"median\d"))
    expect(page.locator("figure", has_text="Errors")).to_contain_text("No call has failed")
    ink = "c => c.getContext('2d').getImageData(c.width / 2, 0, c.width, c.height).data.join()"
    assert "88,80,236,255" in page.locator("figure", has_text="Calls").locator("canvas").evaluate(ink)


def test_waking_and_the_scalers_reasons(page):
    open_function(page, "scaled")
    expect(card(page, "Scaling")).to_contain_text("Idle, so at least 0")
    press(page, "Wake")
    expect(card(page, "Scaling")).to_contain_text("Trigger steady (AverageValue): 4 against 2, wishes for 2")
    expect(card(page, "Scaling")).to_contain_text("2 ready of 2 wanted")


def test_a_function_that_cannot_start_says_why(page):
    open_function(page, "broken")
    press(page, "Call")
    expect(page.get_by_role("status")).to_contain_text("502")
    expect(page.get_by_role("alert")).to_contain_text("The last start failed")
    expect(card(page, "Logs")).to_contain_text("no_such_module")


def test_a_private_function_is_called_by_keyboard_alone(page):
    page.get_by_label("Filter functions").focus()
    page.keyboard.type("hid")
    expect(card(page, "Functions").get_by_role("link")).to_have_count(1)
    page.keyboard.press("Tab")
    with page.expect_response("**/api/calls"):  # focus outlasts a refresh
        pass
    page.keyboard.press("Enter")
    expect(card(page, "Call it")).to_be_visible()
    for text in ("", "PU", "/a b?x=1", "X-Colour: teal", "some text"):  # from the Wake button on
        page.keyboard.press("Tab")
        page.keyboard.type(text)
    page.keyboard.press("Control+Enter")
    body = page.get_by_label("Response body")
    expect(body).to_contain_text(re.compile('"PUT".*/function/hidden/a%20b\\?x=1.*"some text".*"teal"'))
    expect(body).not_to_contain_text("authorization")
    press(page, "Queue as async")
    expect(row(page, "Recent calls", "async, try 1")).to_contain_text("200")


def test_a_dead_letter_is_read_and_retried(page, agent, tmp_path):
    missing = tmp_path / "missing"
    call_id = agent.enqueue("flaky/letter", params={"act": "read", "path": str(missing)}, content="dear all")
    page.get_by_role("link", name="Dead letters 1").click()
    row(page, "Dead letters", "/letter").get_by_role("button").first.click()
    expect(page.get_by_label("Request body")).to_have_text("dear all")
    expect(page.get_by_label("Log lines")).to_contain_text("FileNotFoundError")
    missing.touch()
    press(page, "Retry")
    expect(page.get_by_text("No dead letters")).to_be_visible()
    agent.wait_for_call(call_id)


def test_the_promql_console(page):
    page.get_by_role("link", name="PromQL").click()
    query = page.get_by_role("textbox", name="Query")
    query.fill("sum(")
    press(page, "Run")
    expect(page.get_by_role("alert")).to_be_visible()
    query.fill('sum by (job) (slimfaas_function_queue_ready_items{job="${app}"}) + 7')
    page.get_by_label("As a trigger").fill("sleeper")
    press(page, "Run")
    expect(card(page, "Result").get_by_role("cell")).to_have_text(['{job="sleeper"}', "7"])
    expect(page.locator("figure")).to_contain_text('{job="sleeper"}7')


def test_hostile_strings_are_shown_as_text_on_a_narrow_screen(page, agent):
    def check(*places):
        for place in places:
            expect(place).to_contain_text(HOSTILE)
        assert page.locator("img, #injected").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360

    page.set_viewport_size({"width": 360, "height": 700})
    with worker(agent.ws_url, HOSTILE):
        check(card(page, "Functions"))
        open_function(page, HOSTILE)
        check(page.get_by_role("heading", level=1))
        expect(card(page, "Workers")).to_contain_text("1 connected")
    check(page.get_by_text("No function is named"))

    page.get_by_role("link", name="See all functions").click()
    open_function(page, "mirror")
    page.get_by_label("Path and query").fill(HOSTILE)
    page.get_by_role("textbox", name="Body").fill(HOSTILE)
    press(page, "Call")
    check(page.get_by_label("Response body"), page.get_by_label("Response headers"), card(page, "Logs"))

    call_id = agent.enqueue("mirror", content=HOSTILE + "x" * 500, headers={"X-Odd": HOSTILE})
    page.get_by_role("link", name="1 dead letter").click()
    page.get_by_role("button", expanded=False).click()
    check(*map(page.get_by_label, ("Request headers", "Request body", "Last response", "Log lines")))
    agent.api("DELETE", f"queue/calls/{call_id}")


def test_the_policy_stops_markup_even_if_a_bug_lets_it_through(browser, agent):
    with browser.new_context() as profile:
        page = profile.new_page()
        page.goto(agent.url)
        attempt = "() => { try { document.body.innerHTML = '<b>' } catch (error) { return error.name } }"
        assert page.evaluate(attempt) == "TypeError"
        load = """() => new Promise((resolve) => {
            document.onsecuritypolicyviolation = (event) => resolve(event.effectiveDirective);
            const link = document.createElement("link");
            Object.assign(link, {rel: "stylesheet", href: "/function/probe"});
            link.onload = () => resolve("loaded");
            document.head.append(link);
        })"""
        assert page.evaluate(load) == "style-src-elem"


def test_the_theme_follows_the_system_until_it_is_chosen(page):
    body, dark = page.locator("body"), "rgb(13, 15, 20)"
    expect(body).not_to_have_css("background-color", dark)
    page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    press(page, "Switch to the light theme")
    page.reload()
    expect(page.get_by_label("Switch to the dark theme")).to_be_visible()
    expect(body).not_to_have_css("background-color", dark)


def test_without_auth_an_empty_agent_advises_and_a_restart_is_followed(blank, serve, tmp_path):
    port = free_port()
    first = serve("--no-auth", "--port", port)
    blank.goto(first.wait_for_line("Dashboard:").split()[1])
    expect(blank.get_by_text("slimfn init hello")).to_be_visible()
    first.process.terminate()
    expect(blank.get_by_role("alert")).to_contain_text("does not answer")
    first.wait_for_exit()
    serve(write_function(tmp_path / "back"), "--no-auth", "--port", port)
    expect(row(blank, "Functions", "back")).to_be_visible()


def test_a_thousand_functions_are_paged_and_searched(blank, serve, tmp_path):
    for number in range(1000):
        write_function(tmp_path / f"f{number:03}", "")
    blank.goto(serve(tmp_path).dashboard_link())
    links = card(blank, "Functions").get_by_role("link")
    expect(links).to_have_count(25)
    press(blank, "Next")
    expect(blank.get_by_text("Page 2 of 40")).to_be_visible()
    expect(links.first).to_have_text("f025")
    blank.get_by_label("Filter functions").fill("F987")
    expect(links).to_have_text(["f987"])
