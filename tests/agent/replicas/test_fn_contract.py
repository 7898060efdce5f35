"""Calls and answers as Fn's container contract spells them."""

import pytest

from agent.dispatch.call import CallError
from agent.http.messages import Request, Response, ServerFault, read_all
from agent.replicas.fn_contract import decode_answer, encode_call
from tests.agent.fakes import Pieces, make_call

DEADLINE = 1_700_000_000.25


def pairs(*lines):
    return [tuple(line.encode().split(b": ")) for line in lines]


PLATFORM = pairs("Host: localhost", "Fn-Call-Id: ID", "Fn-Deadline: 2023-11-14T22:13:20.250Z")


def test_an_http_call_wraps_every_header_but_the_content_type():
    headers = pairs("Foo: 2", "content-type: a/b", "Foo: 3", "Fn-Intent: x", "Fn-Slim-Path: /x")
    call = make_call(b"body", id="ID", method=b"PUT", path=b"/a%2Fb", params=b"n=1", headers=headers)
    expected = pairs(
        "Fn-Slim-Params: n=1",
        "Fn-Intent: httprequest",
        "Fn-Http-Method: PUT",
        "Fn-Http-Request-Url: http://host/function/f",
        "Fn-Slim-Path: /a%2Fb",
        "Fn-Http-H-Foo: 2",
        "content-type: a/b",
        "Fn-Http-H-Foo: 3",
        "Fn-Http-H-Fn-Intent: x",
    )
    assert encode_call(call, DEADLINE) == Request(b"POST", b"/call", PLATFORM + expected, b"body")


def test_a_direct_call_passes_its_headers_on_except_the_agents_own():
    headers = pairs("Foo: 1", "FN-CALL-ID: x", "fn-deadline: x", "fn-slim-path: /x", "Content-Length: 9")
    request = encode_call(make_call(id="ID", direct=True, headers=headers), DEADLINE)
    assert request.headers == PLATFORM + pairs("Fn-Slim-Url: http://host/function/f", "Foo: 1")


@pytest.mark.parametrize("status", [200, 404, 502, 504])
def test_an_http_answer_is_unwrapped_whatever_its_own_status(status):
    headers = pairs(
        f"Fn-Http-Status: {status}",
        "Fn-Http-H-Set-Cookie: a=1",
        "Content-Type: a/b",
        "fn-http-h-Set-Cookie: b=2",
        "Fn-Http-H-Connection: close",
        "Fn-Fdk-Version: 1",
    )
    expected = pairs("Set-Cookie: a=1", "Content-Type: a/b", "Set-Cookie: b=2")
    assert decode_answer(make_call(), Response(200, headers, b"body")) == Response(status, expected, b"body")


def test_a_direct_answer_loses_only_its_hop_by_hop_headers():
    answer = Response(200, pairs("Fn-Http-Status: 404", "Connection: x-hop", "X-Hop: 1", "Foo: 1"))
    assert decode_answer(make_call(direct=True), answer) == Response(
        200, pairs("Fn-Http-Status: 404", "Foo: 1")
    )


@pytest.mark.parametrize(
    ("status", "headers", "message"),
    [
        (502, [], "the function failed: it reported status 502"),
        (502, pairs("Fn-Slim-Error: it raised KeyError"), "the function failed: it raised KeyError"),
        (504, [], "the function gave up: it reported status 504"),
    ],
)
def test_a_reported_failure_never_quotes_the_body(status, headers, message):
    with pytest.raises(CallError) as raised:
        decode_answer(make_call(), Response(status, headers, b"a traceback"))
    assert (raised.value.status, str(raised.value)) == (status, message)


def test_any_other_status_breaks_the_contract():
    with pytest.raises(ServerFault, match="status 404, where only 200, 502 and 504"):
        decode_answer(make_call(), Response(404))


@pytest.mark.parametrize("status", ["101", "20", "2000", "ok!", "-20"])
def test_the_http_status_must_be_a_final_one(status):
    with pytest.raises(ServerFault, match=f"'{status}' is not a final HTTP status"):
        decode_answer(make_call(), Response(200, pairs(f"Fn-Http-Status: {status}")))


def chunked_abc(declared, method=b"GET"):
    answer = Response(200, pairs(f"Fn-Http-H-Content-Length: {declared}"), Pieces(b"a", b"bc"))
    return decode_answer(make_call(method=method), answer).body


@pytest.mark.parametrize(
    ("declared", "method", "length"), [(3, b"GET", 3), ("x", b"GET", None), (9, b"HEAD", None)]
)
async def test_chunks_take_the_length_that_the_handler_declared(declared, method, length):
    body = chunked_abc(declared, method)
    assert (body.length, await read_all(body, 100)) == (length, b"abc")


@pytest.mark.parametrize("declared", [2, 4])
async def test_chunks_that_belie_the_declared_length_are_a_fault(declared):
    with pytest.raises(ServerFault, match=f"not the {declared} bytes"):
        await read_all(chunked_abc(declared), 100)
