from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdk
from fdk import testing

GATEWAY = ("Fn-Intent", "httprequest")


def from_wire(*headers, config=None):
    pairs = [(name.encode(), value.encode()) for name, value in headers]
    return fdk.Request(pairs, fdk.BodyStream(), config or {})


def test_the_url_is_seen_as_it_was_sent():
    request = testing.request("/a%2Fb/?a=1&a=2&b=x%3Dy+z&c=%2F&d")
    assert request.path == "/a%2Fb/"
    assert request.query_string == "a=1&a=2&b=x%3Dy+z&c=%2F&d"
    assert dict(request.query) == {"a": "1", "b": "x=y z", "c": "/", "d": ""}
    assert request.query.get_all("a") == ["1", "2"]
    assert request.query.get_all("missing") == []


@settings(
    derandomize=True,
    max_examples=200,
    database=None,
    deadline=None,
)
@given(st.text("ab=&+%2Ffé?;"))
def test_queries_parse_as_in_the_standard_library(query):
    assert testing.request(f"/?{query}").query.pairs() == parse_qsl(query, keep_blank_values=True)


@pytest.mark.parametrize(
    ("headers", "path"),
    [
        ([("Fn-Slim-Path", "/x%20y"), ("Fn-Http-Request-Url", "http://h/function/f/x%20y")], "/x%20y"),
        ([("Fn-Http-Request-Url", "http://h/t/app/f?next=/a")], "/t/app/f"),
        ([("Fn-Http-Request-Url", "http://h?next=/a")], "/"),
        ([("Fn-Http-Request-Url", "/go/http://other/a")], "/go/http://other/a"),
        ([], "/"),
    ],
)
def test_the_path_comes_from_the_best_source(headers, path):
    assert from_wire(*headers).path == path


@pytest.mark.parametrize("name", ["Fn-Http-Method", "fn-http-request-method"])
def test_both_spellings_of_the_method_header_work(name):
    assert from_wire(GATEWAY, (name, "PUT")).method == "PUT"


def test_headers_keep_order_and_repeats_and_ignore_case():
    headers = testing.request(headers=[("Hello", "1"), ("Foo", "2"), ("foo", "3")]).headers
    assert headers.pairs() == [("Host", "localhost"), ("Hello", "1"), ("Foo", "2"), ("foo", "3")]
    assert (headers["FOO"], headers.get_all("fOO"), headers.get("Bar")) == ("2", ["2", "3"], None)


def test_a_callers_platform_headers_are_ordinary_and_steer_nothing():
    sent = {"Fn-Intent": "x", "Fn-Http-Method": "DELETE", "Fn-Slim-Path": "/admin", "Fn-Slim-Params": "a=1"}
    request = testing.request("/open", headers=sent)
    assert (request.is_http, request.method, request.path, request.params) == (True, "GET", "/open", {})
    assert {name: request.headers[name] for name in sent} == sent
    assert request.platform_headers["Fn-Intent"] == "httprequest"


def test_a_direct_call_keeps_the_platforms_headers_apart():
    request = from_wire(
        ("Host", "localhost"),
        ("Transfer-Encoding", "chunked"),
        ("Fn-Call-Id", "7"),
        ("Fn-Slim-Url", "http://example.test:8080/invoke/f?a=1"),
        ("Accept", "*/*"),
    )
    assert request.headers.pairs() == [("Host", "example.test:8080"), ("Accept", "*/*")]
    assert (request.method, request.call_id, request.query["a"]) == ("POST", "7", "1")


def test_trigger_parameters_are_decoded():
    assert from_wire(("Fn-Slim-Params", "id=a%2Fb&n=")).params == {"id": "a/b", "n": ""}


@pytest.mark.parametrize("text", ["2030-01-02T03:04:05Z", "2030-01-02T05:04:05.000000001+02:00"])
def test_the_deadline_is_a_datetime(text):
    assert from_wire(("Fn-Deadline", text)).deadline == datetime(2030, 1, 2, 3, 4, 5, tzinfo=UTC)


@pytest.mark.parametrize("headers", [[], [("Fn-Deadline", "soon")]])
def test_an_unusable_deadline_means_the_default_timeout(headers):
    earliest = datetime.now(UTC) + timedelta(seconds=30)
    assert earliest <= from_wire(*headers).deadline <= datetime.now(UTC) + timedelta(seconds=30)


@pytest.mark.parametrize("variable", ["FN_NAME", "FN_FN_NAME"])
def test_the_functions_name_comes_from_the_environment(variable):
    assert from_wire(config={variable: "resize"}).function == "resize"


def test_text_follows_the_declared_charset():
    headers = {"Content-Type": 'text/plain; charset="ISO-8859-1"; format=flowed'}
    assert testing.request(body=b"caf\xe9", headers=headers).text == "café"


@pytest.mark.parametrize("content_type", ["text/plain", "text/plain; charset=unheard-of"])
def test_undecodable_text_is_the_callers_mistake(content_type):
    result = testing.call(lambda request: request.text, body=b"\xff", headers={"Content-Type": content_type})
    assert result.status == 400


@pytest.mark.parametrize("body", [b"", b"{", b"\xff\xfe\xfd", pytest.param(b"[" * 200_000, id="deep")])
def test_bad_json_is_a_400_unless_the_handler_catches_it(body):
    result = testing.call(lambda request: request.json(), body=body)
    assert result.status == 400
    assert "JSON" in result.json()["message"]
    with pytest.raises(ValueError, match="JSON"):
        testing.request(body=body).json()


def test_the_body_can_be_streamed_after_it_was_read():
    request = testing.request(body=[b"a", b"b"])
    assert (request.body, list(request.stream()), request.text) == (b"ab", [b"ab"], "ab")


def test_reading_a_streamed_body_fails_instead_of_giving_part_of_it():
    request = testing.request(body=[b"a", b"b"])
    assert next(request.stream()) == b"a"
    with pytest.raises(RuntimeError, match="read the body first"):
        request.json()
