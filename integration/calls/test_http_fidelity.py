"""What a caller sends is what the handler sees, and the other way round."""

import socket

import pytest

from integration.harness import Agent, RawConnection, write_function

MAX_BODY = 2 << 20


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    trigger = {"name": "probe", "type": "http", "source": "/probe"}
    folder = write_function(tmp_path_factory.mktemp("http") / "probe", triggers=[trigger])
    with Agent(folder, "--max-body", MAX_BODY) as agent:
        yield agent


@pytest.fixture(params=["/function/probe", "/t/default/probe"])
def http_route(request):
    return request.param


@pytest.fixture(params=["/function/probe", "/t/default/probe", "/invoke"])
def route(request, agent):
    return agent.invoke_path("probe") if request.param == "/invoke" else request.param


@pytest.fixture
def connection(agent):
    with RawConnection(agent.port) as connection:
        yield connection


def in_chunks(body):
    return (body[start : start + 50_000] for start in range(0, len(body), 50_000))


def test_every_byte_value_is_echoed_with_its_length(agent, route):
    response = agent.http.post(f"{route}?act=echo", content=bytes(range(256)))
    assert response.content == bytes(range(256))
    assert response.headers["Content-Length"] == "256"
    assert "Transfer-Encoding" not in response.headers


def test_cookies_stay_apart_and_the_call_id_is_the_agents(agent, route):
    cookies = ["a=1; Expires=Wed, 21 Oct 2037 07:28:00 GMT", "b=2"]
    headers = [*(("Set-Cookie", cookie) for cookie in cookies), ("Fn-Call-Id", "forged")]
    response = agent.http.post(f"{route}?act=reply", json={"body": "", "headers": headers})
    assert response.headers.get_list("Set-Cookie") == cookies
    [call_id] = response.headers.get_list("Fn-Call-Id")
    assert call_id != "forged"


def test_each_call_has_its_own_id_which_the_handler_shares(agent, route):
    responses = [agent.http.post(route, headers={"Fn-Call-Id": "forged"}) for _ in range(2)]
    ids = [response.headers["Fn-Call-Id"] for response in responses]
    assert ids == [response.json()["call_id"] for response in responses]
    assert len({*ids, "forged"}) == 3


def test_repeated_headers_arrive_in_order_and_apart_from_the_platforms(agent, http_route):
    seen = agent.http.get(http_route, headers=[("Hello", "1"), ("Foo", "2"), ("Foo", "3")]).json()["headers"]
    assert (seen["hello"], seen["foo"]) == (["1"], ["2", "3"])
    assert [name for name in seen if name.startswith("fn-")] == []


def test_platform_headers_from_a_caller_steer_nothing(agent, http_route):
    forged = {"fn-intent": "other", "fn-http-status": "418", "fn-http-method": "DELETE"}
    response = agent.http.put(http_route, headers=forged)
    seen = response.json()
    assert (response.status_code, seen["method"]) == (200, "PUT")
    assert {name: seen["headers"][name][0] for name in forged} == forged


def test_a_caller_cannot_set_the_path_by_header(agent, route):
    assert agent.http.post(route, headers={"Fn-Slim-Path": "/admin"}).json()["path"] == "/"


def test_the_query_arrives_byte_for_byte(agent, route):
    query = "a=1&a=2&b=x%3Dy+z&c=%2F&d"
    seen = agent.http.post(f"{route}?{query}").json()
    assert (seen["query_string"], seen["url"]) == (query, f"{agent.url}{route}?{query}")


@pytest.mark.parametrize(
    ("target", "path"),
    [("probe", "/"), ("probe/", "/"), ("probe/a/b?x=1", "/a/b"), ("probe/a%2Fb/", "/a%2Fb/")],
)
def test_the_path_is_what_follows_the_name(agent, target, path):
    assert agent.call(target).json()["path"] == path


@pytest.mark.parametrize("status", [201, 302, 404, 500, 502, 504])
def test_the_handlers_status_and_body_reach_the_caller(agent, http_route, status):
    response = agent.http.post(f"{http_route}?act=reply", json={"body": "mine", "status": status})
    assert (response.status_code, response.text) == (status, "mine")


def test_a_piece_reaches_the_caller_before_the_next_exists(agent, route, gate):
    with agent.http.stream("POST", f"{route}?act=drip&until={gate}") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        gate.touch()
        assert list(lines) == ["second"]


@pytest.mark.parametrize("framing", [bytes, in_chunks], ids=["sized", "chunked"])
def test_a_body_over_the_limit_is_413_and_harms_nothing(agent, route, framing):
    def echo(body):
        return agent.http.post(f"{route}?act=echo", content=framing(body))

    largest = bytes(range(256)) * (MAX_BODY // 256)
    assert echo(largest).content == largest
    assert echo(largest + b"!").status_code == 413
    assert echo(b"next").content == b"next"


def test_an_oversize_head_is_431(connection):
    connection.send("GET /function/probe HTTP/1.1", "Host: test", f"Padding: {'x' * 200_000}")
    assert connection.read_head().status == 431


def test_what_is_not_http_is_400(connection):
    connection.send("good morning")
    assert connection.read_head().status == 400


def test_expect_continue_is_answered_before_the_body_is_sent(connection):
    connection.send(
        "POST /function/probe?act=echo HTTP/1.1", "Host: test", "Expect: 100-continue", "Content-Length: 4"
    )
    assert connection.read_head().status == 100
    connection.socket.sendall(b"body")
    assert connection.read_response() == (200, b"body")


def test_expect_continue_does_not_invite_an_oversize_body(connection):
    length = f"Content-Length: {MAX_BODY + 1}"
    connection.send("POST /function/probe HTTP/1.1", "Host: test", "Expect: 100-continue", length)
    assert connection.read_head().status == 413


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("POST", 204), ("POST", 304)])
def test_a_response_that_may_have_no_body_has_none(connection, http_route, method, status):
    body = b'{"body": "unwanted", "status": %d}' % status
    line = f"{method} {http_route}?act=reply HTTP/1.1"
    connection.send(line, "Host: test", f"Content-Length: {len(body)}", body=body)
    head = connection.read_head()
    assert head.status == status
    if status != 304:
        assert head.headers["Content-Length"] == {200: "8", 204: None}[status]

    # A stray body would be read as the start of this response.
    connection.send("GET /health HTTP/1.1", "Host: test")
    assert connection.read_response() == (200, b"OK")


def test_http_1_0_gets_a_stream_that_ends_with_the_connection(connection, gate):
    gate.touch()
    connection.send(f"GET /function/probe?act=drip&until={gate} HTTP/1.0")
    head = connection.read_head()
    assert (head.status, head.headers["Transfer-Encoding"]) == (200, None)
    assert connection.read_until_closed() == b"first\nsecond\n"


def test_pipelined_requests_are_answered_in_order(connection):
    head = b"POST /function/probe?act=echo HTTP/1.1\r\nHost: test\r\nContent-Length: 1\r\n\r\n"
    connection.socket.sendall(head + b"1" + head + b"2" + head + b"3")
    assert [connection.read_response() for _ in range(3)] == [(200, b"1"), (200, b"2"), (200, b"3")]


def test_a_caller_that_half_closes_gets_its_answer(connection):
    connection.send("POST /function/probe?act=echo HTTP/1.1", "Host: test", "Content-Length: 2", body=b"hi")
    connection.socket.shutdown(socket.SHUT_WR)
    assert connection.read_response() == (200, b"hi")
