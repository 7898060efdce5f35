"""The contract's rules for calls, as a server with no FDK sees them on the wire."""

from datetime import UTC, datetime, timedelta

import httpx
import pytest

from integration.harness import Agent, is_running, wait_until, write_raw_server


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calls")
    write_raw_server(folder / "raw", timeout=100, max_replicas=1)
    write_raw_server(folder / "patient")
    write_raw_server(folder / "hasty", config={"CLOSE_IDLE_AFTER": "0.5"})
    write_raw_server(folder / "eager", concurrency=2)
    with Agent(folder) as agent:
        yield agent


def wire_headers(response):
    return httpx.Headers([tuple(pair) for pair in response.json()["headers"]])


def reply(*headers, status="200 OK", body="body"):
    """A reply for the server to send, as the body of a call with `act=send`."""
    return "\r\n".join([f"HTTP/1.1 {status}", *headers, f"Content-Length: {len(body)}", "", body])


def test_an_http_request_is_encapsulated(agent):
    sent = [("Content-Type", "text/csv"), ("Foo", "1"), ("Foo", "2"), ("Fn-Intent", "mine")]
    response = agent.call("raw/a?b=c", "PUT", headers=sent, content="x,y")
    seen = wire_headers(response)
    assert response.json()["request_line"] == "POST /call HTTP/1.1"
    assert response.json()["body"] == "x,y"
    assert seen["Fn-Call-Id"] == response.headers["Fn-Call-Id"]
    assert seen["Fn-Intent"] == "httprequest"
    assert seen["Fn-Http-Method"] == "PUT"
    assert seen["Fn-Http-Request-Url"] == f"{agent.url}/function/raw/a?b=c"
    assert seen["Content-Type"] == "text/csv"
    assert seen.get_list("Fn-Http-H-Foo") == ["1", "2"]
    assert seen["Fn-Http-H-Fn-Intent"] == "mine"
    assert "Foo" not in seen
    assert "Fn-Http-H-Content-Type" not in seen


def test_an_invoke_request_is_not(agent):
    seen = wire_headers(
        agent.http.post(agent.invoke_path("raw"), headers={"Foo": "1", "Fn-Deadline": "mine"})
    )
    assert seen["Foo"] == "1"
    assert "mine" not in seen["Fn-Deadline"]
    assert "Fn-Intent" not in seen


def test_headers_of_the_callers_connection_are_left_out(agent):
    sent = {"Connection": "Private", "Private": "1", "Keep-Alive": "timeout=5"}
    seen = wire_headers(agent.call("raw", headers=sent))
    assert [name for name in sent if f"Fn-Http-H-{name}" in seen] == []


def test_a_sized_request_does_not_become_chunked(agent):
    seen = wire_headers(agent.call("raw", content="x" * 300_000))
    assert seen["Content-Length"] == "300000"
    assert "Transfer-Encoding" not in seen


def test_the_deadline_is_the_timeout_from_now(agent):
    before = datetime.now(UTC).replace(microsecond=0)
    deadline = datetime.fromisoformat(wire_headers(agent.call("raw"))["Fn-Deadline"])
    assert before <= deadline - timedelta(seconds=100) <= datetime.now(UTC)


def test_an_http_response_is_unwrapped(agent):
    headers = ["fn-http-status: 201", "Fn-Http-H-Foo: 1", "fn-http-h-foo: 2", "Bare: 3", "Content-Type: a/b"]
    response = agent.call("raw?act=send", content=reply(*headers))
    assert (response.status_code, response.text) == (201, "body")
    assert response.headers.get_list("Foo") == ["1", "2"]
    assert response.headers["Content-Type"] == "a/b"
    assert [name for name in response.headers if name == "bare" or name.startswith("fn-http")] == []


def test_a_wrapped_header_cannot_change_the_framing(agent):
    lies = ["Fn-Http-H-Content-Length: 2", "Fn-Http-H-Transfer-Encoding: gzip"]
    assert agent.call("raw?act=send", content=reply(*lies)).text == "body"


def test_a_replica_has_one_connection_which_is_reused(agent):
    calls = [agent.start_call("raw") for _ in range(20)]
    reports = [call.result().json() for call in calls]
    assert {report["open_connections"] for report in reports} == {1}
    assert len({report["connections"] for report in reports}) < 20


def test_another_fdk_is_never_sent_a_second_call(agent):
    response = agent.call("eager")
    assert response.status_code == 502
    assert "`concurrency` needs slimfn's own FDK" in response.json()["message"]
    assert agent.lines("eager", "received") == []


@pytest.mark.parametrize("status", [502, 504])
def test_a_reported_failure_keeps_the_replica_and_its_details(agent, status):
    pid = agent.call("raw").json()["pid"]
    response = agent.call("raw?act=send", content=reply(status=f"{status} Failed", body="a traceback"))
    assert response.status_code == status
    assert "a traceback" not in response.json()["message"]
    assert agent.call("raw").json()["pid"] == pid


@pytest.mark.parametrize(
    "answer",
    [reply(status="201 Created"), reply(status="500 Oops"), "not HTTP\r\n\r\n", "HTTP/1.1 200 OK\r\nCut", ""],
    ids=["201", "500", "not-http", "half-a-head", "nothing"],
)
def test_an_illegal_reply_is_502_and_the_replica_is_replaced(agent, answer):
    pid = agent.call("raw").json()["pid"]
    response = agent.call("raw?act=send&close=1", content=answer)
    assert response.status_code == 502
    assert response.json()["message"]
    assert agent.call("raw").json()["pid"] != pid
    wait_until(lambda: not is_running(pid), "the old replica to end")
    assert len(agent.lines("received", response.headers["Fn-Call-Id"])) == 1  # and it was not sent again


def test_a_reply_cut_short_never_looks_whole(agent):
    cut = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"
    with pytest.raises((httpx.TransportError, httpx.HTTPStatusError)):
        agent.call("raw?act=send&close=1", content=cut).raise_for_status()
    assert agent.call("raw").status_code == 200


def test_a_connection_that_the_server_closed_is_not_reused(agent):
    first = agent.call("hasty")
    agent.wait_for_line("hasty", "connection closed after 1 calls")
    second = agent.call("hasty")
    assert second.json()["calls"] == [first.headers["Fn-Call-Id"], second.headers["Fn-Call-Id"]]


def test_the_agent_drops_an_idle_connection_but_not_the_replica(agent):
    pid = agent.call("patient").json()["pid"]
    agent.wait_for_line("patient", "connection closed after 1 calls")
    assert agent.call("patient").json()["pid"] == pid
