"""Official-style handlers as they are served, where the official package gets the answer wrong."""

from datetime import date

import pytest

import fdk
from fdk import testing
from fdk.official.adapter import adapt
from fdk.response import Response
from fdk.server import reply


def call(handler, **options):
    return testing.call(adapt(handler), **options)


def test_repeated_request_headers_become_a_list():
    result = call(lambda ctx, data: ctx.HTTPHeaders(), headers=[("Foo", "2"), ("Foo", "3"), ("Bar", "1")])
    assert result.json() == {"foo": ["2", "3"], "bar": "1"}


def test_a_list_becomes_repeated_response_headers():
    result = call(lambda ctx, data: Response(ctx, headers={"Set-Cookie": ["a=1", "b=2"]}))
    assert result.headers.get_all("Set-Cookie") == ["a=1", "b=2"]


def test_a_line_break_in_a_header_is_refused():
    with pytest.raises(reply.InvalidResponse, match="line break"):
        call(lambda ctx, data: Response(ctx, headers={"A": "1\r\nB: 2"}))


@pytest.mark.parametrize(
    ("finish", "status"),
    [
        (lambda ctx: "moved", 302),
        (lambda ctx: Response(ctx), 302),
        (lambda ctx: Response(ctx, headers=ctx.GetResponseHeaders()), 302),
        (lambda ctx: Response(ctx, status_code=200), 200),
    ],
)
def test_what_was_set_on_the_context_is_kept_and_prefixed_once(finish, status):
    def handler(ctx, data):
        ctx.SetResponseHeaders({"Location": "/new"}, 302)
        return finish(ctx)

    result = call(handler)
    assert (result.status, dict(result.headers)) == (
        status,
        {"location": "/new", "content-type": "text/plain"},
    )


def test_a_discarded_response_does_not_set_the_status():
    def handler(ctx, data):
        Response(ctx, status_code=404)
        return Response(ctx)

    assert call(handler).status == 200


def test_a_callers_intent_header_does_not_turn_off_the_gateway():
    result = call(lambda ctx, data: Response(ctx, "", {"A": "1"}, 201), headers={"Fn-Intent": "other"})
    assert (result.status, result.headers["A"]) == (201, "1")


def test_the_handlers_dict_of_headers_is_left_alone():
    shared = {"A": "1"}
    call(lambda ctx, data: Response(ctx, headers=shared))
    assert shared == {"A": "1"}


def test_echoing_a_direct_calls_headers_does_not_corrupt_the_framing():
    request = fdk.Request([(b"Content-Length", b"5"), (b"A", b"1")], fdk.BodyStream(b"hello"))
    sent = reply.whole(request, adapt(lambda ctx, data: Response(ctx, "hi", ctx.Headers()))(request))
    assert sent.length == 2
    assert [name for name, _ in sent.headers] == [b"a", b"content-type", b"Fn-Fdk-Version", b"Fn-Fdk-Runtime"]


def test_an_unencodable_body_is_explained():
    with pytest.raises(reply.InvalidResponse, match="cannot be encoded"):
        call(lambda ctx, data: Response(ctx, "é", response_encoding="ascii"))


def test_a_dict_is_sent_as_json():
    result = call(lambda ctx, data: {"ok": True, "day": date(2030, 1, 2)})
    assert result.json() == {"ok": True, "day": "2030-01-02"}
    assert result.headers["Content-Type"] == "application/json"


@pytest.mark.parametrize("status", [502, 504])
def test_a_handlers_own_gateway_error_keeps_its_body(status):
    async def handler(ctx, data):
        return Response(ctx, data.read(), status_code=status)

    result = call(handler, body="upstream is down")
    assert (result.status, result.text) == (status, "upstream is down")
