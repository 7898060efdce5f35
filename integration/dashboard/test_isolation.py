"""A function's own page has the dashboard's host and port. It must find no way to the dashboard's key."""

import pytest
from playwright.sync_api import expect

from integration.harness import Agent, wait_until, write_function
from integration.harness.browser import chromium
from integration.harness.waiting import PATIENCE


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    code = """
        import fdk

        WORKER = "onfetch = (event) => event.respondWith(new Response('taken over'))"

        @fdk.function
        def site(request):
            if request.path == "/worker.js":
                headers = {"Content-Type": "text/javascript", "Service-Worker-Allowed": "/"}
                return fdk.Response(WORKER, headers=headers)
            return fdk.Response("<h1>A page</h1>", headers={"Content-Type": "text/html"})
    """
    with Agent(write_function(tmp_path_factory.mktemp("functions") / "site", code)) as agent:
        yield agent


@pytest.fixture
def spy(browser, site):
    with browser.new_context() as profile:
        profile.set_default_timeout(PATIENCE * 1000)
        page = profile.new_page()
        page.goto(f"{site.url}/function/site")
        yield page


@pytest.fixture
def victim(spy, site):
    """A tab that the function's page opened and still holds, in which the user then signs in."""
    with spy.expect_popup() as popup:
        spy.evaluate("void (window.held = open('/function/site/other'))")
    popup.value.wait_for_load_state()
    popup.value.evaluate("(link) => void (location = link)", site.dashboard_link())
    expect(popup.value.get_by_text("Live")).to_be_visible()
    assert not spy.evaluate("held.closed")
    return popup.value


def reach(spy, expression):
    return spy.evaluate(f"() => {{ try {{ return {expression} }} catch (error) {{ return error.name }} }}")


def test_cannot_read_the_tab_or_any_storage(spy, victim):
    for secret in ("held.name", "held.location.href", "held.document.title"):
        assert reach(spy, secret) == "SecurityError"
    assert spy.evaluate("document.cookie + localStorage.length + sessionStorage.length") == "00"
    assert spy.evaluate("fetch('/dashboard/api/summary', {method: 'POST'}).then((r) => r.status)") == 401


def test_gets_only_a_useless_half_by_taking_the_tab(spy, victim, site):
    in_address = victim.url.partition("?tab=")[2]
    spy.evaluate("void (held.location = '/function/site/again')")
    victim.wait_for_url("**/again")
    seen = victim.evaluate("[name, document.referrer, ...navigation.entries().map((entry) => entry.url)]")
    assert in_address not in str(seen)
    in_name = seen[0].split(":")[1]
    for key, status in ((in_name, 401), (in_address, 401), (in_address + in_name, 200)):
        response = site.http.post("/dashboard/api/summary", headers={"Authorization": f"Bearer {key}"})
        assert response.status_code == status

    # Too many cookies put the agent's refusal at the dashboard's address.
    spy.evaluate("for (let n = 0; n < 30; n++) document.cookie = `c${n}=${'x'.repeat(4000)}; path=/`")
    wait_until(lambda: len(spy.context.cookies()) == 30, "the browser to have stored them")
    with victim.expect_response(lambda response: response.status == 431):
        victim.evaluate("history.back()")
    expect(victim.locator("body")).to_contain_text("message")
    assert in_address in victim.url
    assert reach(spy, "held.location.href") == "SecurityError"


def test_cannot_frame_it(spy):
    refusals = []
    spy.on("requestfailed", lambda request: refusals.append(request.failure))
    spy.evaluate("document.body.innerHTML = '<iframe src=/></iframe>'")
    wait_until(lambda: spy.title() is not None and refusals, "the frame to be refused")
    assert refusals == ["net::ERR_BLOCKED_BY_RESPONSE"]


def test_cannot_put_a_service_worker_in_front_of_it(spy):
    register = """(scope) => navigator.serviceWorker.register("/function/site/worker.js", {scope})
        .then(() => "registered", (error) => error.name)"""
    assert spy.evaluate(register, "/") == "SecurityError"
    assert spy.evaluate(register, "/function/site/") == "registered"
