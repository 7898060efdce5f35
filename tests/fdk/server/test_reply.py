from contextlib import suppress
from http import HTTPStatus

import h11
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdk
from fdk import testing, wire
from fdk.server import invoke, reply

DIRECT = fdk.Request([], fdk.BodyStream())
GATEWAY = testing.request()


@pytest.mark.parametrize(
    ("result", "body", "content_type"),
    [
        (None, b"", None),
        (b"\x00\xff", b"\x00\xff", "application/octet-stream"),
        (memoryview(b"ab"), b"ab", "application/octet-stream"),
        ("é", "é".encode(), "text/plain; charset=utf-8"),
        ({"a": "é"}, '{"a": "é"}'.encode(), "application/json"),
        (["\ud800"], rb'["\ud800"]', "application/json"),
        ([], b"[]", "application/json"),
        (0, b"0", "application/json"),
        (False, b"false", "application/json"),
        (fdk.Response({}, headers={"content-type": "application/geo+json"}), b"{}", "application/geo+json"),
    ],
)
def test_each_kind_of_result_has_its_encoding(result, body, content_type):
    answer = testing.call(lambda request: result)
    assert (answer.status, answer.body) == (200, body)
    assert answer.headers.get_all("Content-Type") == ([content_type] if content_type else [])


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (fdk.Response([b"secret"]), "convert the bytes"),
        (fdk.Response(float("nan")), "not valid as JSON"),
        (fdk.Response("secret\ud800"), "surrogate"),
        (fdk.Response(status=101), "from 200 to 599"),
        (fdk.Response(status="200"), "from 200 to 599"),
        (fdk.Response(headers={"A": "secret\r\nB: 1"}), "header A has a line break"),
        (fdk.Response(headers={"A": None}), "header A must be valid text"),
        (fdk.Response(headers={"secret name": "1"}), "name is not valid"),
        (fdk.Response(iter([{"secret": 1}])), "bytes or str, not dict"),
        (fdk.Response(iter([b""]), headers={"Content-Length": "-1"}), "not a number of bytes"),
    ],
)
def test_what_cannot_be_sent_is_explained_without_quoting_it(response, message):
    with pytest.raises(reply.InvalidResponse, match=message) as raised:
        testing.call(lambda request: response)
    assert b"secret" not in reply.failure(raised.value).body


@pytest.mark.parametrize(
    "headers",
    [
        {"Set-Cookie": ["a=1, x", "b=2"]},
        [("Set-Cookie", "a=1, x"), ("Set-Cookie", b"b=2")],
        fdk.Headers([("Set-Cookie", "a=1, x"), ("Set-Cookie", "b=2")]),
    ],
)
def test_headers_can_repeat(headers):
    result = testing.call(lambda request: fdk.Response(headers=headers))
    assert result.headers.get_all("Set-Cookie") == ["a=1, x", "b=2"]


def test_header_bytes_that_are_not_utf8_survive_an_echo():
    request = testing.request(headers={"Name": b"caf\xe9"})
    sent = reply.whole(request, fdk.Response(headers=request.headers))
    assert wire.find(sent.headers, b"Fn-Http-H-Name") == b"caf\xe9"


@settings(
    derandomize=True,
    max_examples=200,
    database=None,
    deadline=None,
)
@given(
    st.text("aB-: \n", max_size=3) | st.just("A"), st.binary(max_size=6), st.sampled_from([DIRECT, GATEWAY])
)
def test_a_header_that_we_accept_is_valid_http(name, value, request_):
    with suppress(reply.InvalidResponse):
        headers = reply.whole(request_, fdk.Response(headers=[(name, value)])).headers
        assert h11.Response(status_code=200, headers=headers).headers.raw_items() == headers


@pytest.mark.parametrize(
    ("call", "status", "wire_status", "status_header"),
    [
        (GATEWAY, 200, 200, b"200"),
        (GATEWAY, HTTPStatus.NOT_FOUND, 200, b"404"),
        (GATEWAY, 502, 200, b"502"),
        (GATEWAY, 504, 200, b"504"),
        (DIRECT, 200, 200, None),
        (DIRECT, 201, 200, b"201"),
        (DIRECT, 502, 502, None),
        (DIRECT, 504, 504, None),
    ],
)
def test_the_wire_status_is_one_that_fn_allows(call, status, wire_status, status_header):
    sent = reply.whole(call, fdk.Response("kept", status))
    assert (sent.status, sent.body) == (wire_status, b"kept")
    assert wire.find(sent.headers, wire.STATUS) == status_header


@pytest.mark.parametrize("call", [GATEWAY, DIRECT])
def test_a_handlers_headers_steer_nothing(call):
    headers = dict.fromkeys(["Fn-Http-Status", "Fn-Slim-Error", "Content-Length", "Transfer-Encoding"], "500")
    sent = reply.whole(call, fdk.Response("abc", 201, headers))
    assert sent.length == 3
    assert b"500" not in dict(wire.unwrap(sent.headers)[1]).values()


@pytest.mark.parametrize(("method", "declared"), [("HEAD", "99"), ("GET", None)])
def test_a_whole_bodys_declared_length_is_passed_on_for_head_only(method, declared):
    result = testing.call(lambda request: fdk.Response(headers={"Content-Length": 99}), method=method)
    assert result.headers.get("Content-Length") == declared


@pytest.mark.parametrize(
    ("result", "hints"),
    [
        (({"error": "no such order"}, 404), 1),
        (("made", HTTPStatus.CREATED, {"Location": "/1"}), 1),
        ((None, 204), 1),
        ((3, 4), 0),
        ((640, 480), 0),
        (("tea", 3), 0),
        (("tea", 404, "g"), 0),
        (["tea", 404], 0),
    ],
)
def test_a_tuple_stays_json_and_one_like_flasks_gets_one_hint(result, hints, caplog):
    invoke._hint_at_response.cache_clear()
    for _ in range(2):
        answer = testing.call(lambda request: result)
        assert (answer.status, answer.json()) == (200, list(result))
    assert ["fdk.Response" in message for message in caplog.messages] == [True] * hints
