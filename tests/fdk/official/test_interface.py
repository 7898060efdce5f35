"""The official package's interface, as a function's own unit tests use it."""

import asyncio
import io
import logging
import os
from datetime import datetime
from unittest.mock import Mock

import pytest

import fdk
from fdk import constants, context, customer_code, errors, event_handler, fixtures, headers, log, response


def call(handler, **options):
    return asyncio.run(asyncio.run(fixtures.setup_fn_call(handler, **options)))


def context_for(sent):
    return context.context_from_format(constants.HTTPSTREAM, headers=sent)[0]


def test_fixtures_leave_the_content_and_the_result_as_they_are():
    async def handler(ctx, *, data):
        return response.Response(ctx, data, {"X-Method": ctx.Method()}, 201)

    content = io.BytesIO(b"abc")
    assert call(handler, content=content, method="PUT") == (
        content,
        201,
        {
            "x-method": "PUT",
            "fn-fdk-version": constants.VERSION_HEADER_VALUE,
            "fn-fdk-runtime": constants.RUNTIME_HEADER_VALUE,
        },
    )


def test_gateway_fixtures_show_headers_as_the_agent_gets_them():
    def handler(ctx, data):
        return response.Response(ctx, headers={**ctx.HTTPHeaders(), "Content-Type": "a/b"}, status_code=404)

    _, _, sent = call(handler, headers={"Tag": "1"}, gateway=True)
    assert (sent["fn-http-h-tag"], sent["content-type"], sent["fn-http-status"]) == ("1", "a/b", "404")


@pytest.mark.parametrize(("error", "status"), [(ValueError("why"), 502), (TimeoutError("why"), 504)])
def test_fixtures_turn_exceptions_into_responses(error, status, caplog):
    assert call(Mock(side_effect=error))[:2] == ("why", status)
    assert [(record.name, record.exc_info[1]) for record in caplog.records] == [("fn", error)]


def test_a_dispatch_exception_has_its_status_only_when_returned():
    def raises(ctx, data):
        raise errors.DispatchException(ctx, 418, "teapot")

    assert call(lambda ctx, data: errors.DispatchException(ctx, 418, "teapot").response())[1] == 418
    assert call(raises)[1] == 502


def test_the_context_reports_the_call_and_the_environment(monkeypatch):
    for name in ("APP_ID", "APP_NAME", "FN_ID", "FN_NAME"):
        monkeypatch.setenv(f"FN_{name}", name)
    sent = {"fn-intent": "httprequest", "fn-call-id": "7", "fn-deadline": "then", "fn-http-h-a": "1"}
    ctx = context_for(sent)
    assert (ctx.AppID(), ctx.AppName(), ctx.FnID(), ctx.FnName()) == (
        "APP_ID",
        "APP_NAME",
        "FN_ID",
        "FN_NAME",
    )
    assert (ctx.CallID(), ctx.Deadline(), ctx.Format()) == ("7", "then", "http-stream")
    assert ctx.Config() is os.environ
    assert (ctx.Headers()["a"], ctx.Headers()["fn-call-id"], ctx.HTTPHeaders()) == ("1", "7", {"a": "1"})


def test_a_bare_direct_call_has_no_url_and_a_default_deadline():
    ctx = context_for({})
    assert (ctx.Method(), ctx.RequestURL(), ctx.CallID(), ctx.HTTPHeaders()) == (None, None, None, {})
    assert datetime.fromisoformat(ctx.Deadline()) > datetime.now().astimezone()


@pytest.mark.parametrize(
    ("data", "body"),
    [(None, b""), (0, b""), ({}, b""), (b"\xff", b"\xff"), ("é", b"\xe9"), (7, b"7"), ([None], b"[null]")],
)
def test_bodies_are_encoded(data, body):
    assert response.Response(context_for({}), data, response_encoding="latin-1").body_bytes() == body


def test_a_response_works_with_a_mock_context():
    ctx = Mock(spec=context.InvokeContext)
    assert response.Response(ctx, "ok").status() == 200
    ctx.SetResponseHeaders.assert_called_once()


def test_header_helpers_merge_collisions_into_flat_lists():
    wrapped = headers.encap_headers({"A": "1", "a": ["2"], "Fn-Http-H-A": "3", "Content-Type": "t"}, 202)
    assert wrapped == {"fn-http-h-a": ["1", "2", "3"], "content-type": "t", "fn-http-status": "202"}
    assert headers.decap_headers(wrapped, merge=False) == {"a": ["1", "2", "3"]}
    assert headers.decap_headers({"A": "0", "Fn-Http-H-A": "1", "B": "2"}) == {"a": ["0", "1"], "b": "2"}


def test_tracing_makes_a_child_of_the_incoming_span(monkeypatch):
    settings = {
        "OCI_TRACING_ENABLED": "1",
        "OCI_TRACE_COLLECTOR_URL": "u",
        "FN_APP_NAME": "A",
        "FN_FN_NAME": "F",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    tracing = context_for({"x-b3-spanid": "s", "x-b3-parentspanid": "p", "x-b3-flags": "1"}).TracingContext()
    assert (tracing.span_id(), tracing.parent_span_id(), tracing.trace_collector_url()) == ("s", "p", "u")
    own = tracing.zipkin_attrs()
    assert (own.trace_id, own.parent_span_id, own.is_sampled, own.flags) == (
        tracing.trace_id(),
        "s",
        True,
        "1",
    )
    assert (len(own.trace_id), len(own.span_id)) == (16, 16)
    assert (tracing.service_name(), tracing.service_name("X")) == ("a::f", "x")
    assert tracing.annotations()["fnName"] == "F"


@pytest.mark.parametrize(
    ("enabled", "sampled", "expected"),
    [
        ("0", "1", (False, False)),
        ("maybe", "1", (False, False)),
        ("true", "False", (True, False)),
        ("1", "d", (True, True)),
    ],
)
def test_tracing_flags_need_not_be_integers(monkeypatch, enabled, sampled, expected):
    monkeypatch.setenv("OCI_TRACING_ENABLED", enabled)
    tracing = context_for({"x-b3-sampled": sampled}).TracingContext()
    assert (tracing.is_tracing_enabled(), tracing.is_sampled()) == expected


def test_event_handle_answers_without_a_server(monkeypatch, capsys):
    monkeypatch.setattr(event_handler, "fn_logframe_name", "frame")
    monkeypatch.setattr(event_handler, "fn_logframe_hdr", "Fn-Http-Method")
    handle = event_handler.event_handle(
        fixtures.code(lambda ctx, data: response.Response(ctx, "no", {}, 404))
    )
    answer = asyncio.run(handle(fixtures.fake_request(gateway=True)))
    assert (answer.status, answer.headers["fn-http-status"], answer.body) == (200, "404", b"no")
    assert tuple(capsys.readouterr()) == ("\nframe=POST\n\n", "\nframe=POST\n\n")


def test_the_request_formatter_knows_the_call_id():
    log.set_request_id("7")
    assert log.RequestFormatter("%(fn_request_id)s").format(logging.makeLogRecord({})) == "7"
    log.set_request_id(None)


def test_customer_code_is_not_imported_until_asked_for(tmp_path):
    function = customer_code.Function(str(tmp_path / "absent.py"))
    with pytest.raises(Exception, match="does not exist"):
        function.handler()


def test_handle_refuses_a_plain_function():
    with pytest.raises(SystemExit, match="run `fdk FILE"):
        fdk.handle(lambda ctx, data: None)
