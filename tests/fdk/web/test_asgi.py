"""`fdk.asgi` against the ASGI specification, with apps that use no framework."""

import asyncio
import sys

import pytest

import fdk
from fdk.server.loader import LoadError
from fdk.server.reply import InvalidResponse
from fdk.testing import call, request

START = {"type": "http.response.start", "status": 200}


def body(piece=b"", more=False):
    return {"type": "http.response.body", "body": piece, "more_body": more}


def http_only(app):
    async def checked(scope, receive, send):
        assert scope["type"] == "http"
        await app(scope, receive, send)

    return fdk.asgi(checked)


def sending(*steps):
    @http_only
    async def app(scope, receive, send):
        for step in steps:
            await send(step() if callable(step) else step)

    return app


def test_an_app_with_no_lifespan_is_served_quietly_and_no_type_is_guessed(caplog):
    headers = [(b"a", b"1"), (b"a", b"2")]
    result = call(sending({**START, "headers": headers}, body(b"x", more=True), body(more=True), body(b"y")))
    assert (result.pieces, result.headers.pairs()) == ([b"x", b"y"], [("a", "1"), ("a", "2")])
    assert not caplog.records


@pytest.mark.parametrize("reads_first", [False, True])
def test_so_is_one_that_takes_every_scope_for_a_request(reads_first, caplog):
    @fdk.asgi
    async def app(scope, receive, send):
        if reads_first:
            await receive()
        await send(START)
        await send(body(b"fine"))

    assert call(app).text == "fine"
    assert not caplog.records


def with_lifespan(events, startup="complete", shutdown="complete"):
    @fdk.asgi
    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            for outcome in (startup, shutdown):
                events.append((await receive())["type"])
                await send({"type": f"{events[-1]}.{outcome}", "message": "the reason"})
        else:
            await send(START)
            await send(body())
            for _ in range(10):
                await asyncio.sleep(0)
            events.append("background")

    return app


def test_shutdown_waits_for_background_work():
    call(with_lifespan(events := []))
    assert events == ["lifespan.startup", "background", "lifespan.shutdown"]


def test_the_reason_for_a_failed_startup_or_shutdown_goes_only_to_the_log(caplog):
    with pytest.raises(LoadError, match=r"^the app's startup failed$"):
        call(with_lifespan([], startup="failed"))
    assert call(with_lifespan([], shutdown="failed")).status == 200
    assert caplog.messages == ["lifespan.startup failed: the reason", "lifespan.shutdown failed: the reason"]


def test_the_body_survives_cancelled_receives_and_is_followed_by_a_disconnect():
    @http_only
    async def app(scope, receive, send):
        while not seen or seen[-1]["more_body"]:
            attempt = asyncio.create_task(receive())
            await asyncio.sleep(0)
            if not attempt.cancel():
                seen.append(attempt.result())
        waiting = asyncio.create_task(receive())
        await send(START)
        assert not waiting.done()
        await send(body())
        seen.append(await waiting)

    seen = []
    call(app, body=[b"a", b"b", b"c"])
    assert b"".join(message["body"] for message in seen[:-1]) == b"abc"
    assert seen[-1] == {"type": "http.disconnect"}


def test_neither_body_runs_ahead_of_its_reader_and_send_fails_once_that_has_left():
    upload, sent, errors = iter([b"x"] * 100), [], []

    class Upload(fdk.BodyStream):
        def __init__(self):
            self._pieces = upload

    @http_only
    async def app(scope, receive, send):
        await send(START)
        try:
            for number in range(100):
                await send(body(b"y", more=True))
                sent.append(number)
        except OSError as error:
            errors.append(error)

    async def idle():
        for _ in range(500):
            await asyncio.sleep(0)

    async def read_two_pieces():
        pieces = (await app(fdk.Request(request().wire_headers, Upload()))).body
        assert [await anext(pieces), await anext(pieces)] == [b"y", b"y"]
        await idle()
        assert sent == [0]
        await pieces.aclose()
        await idle()

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:  # leaves the current loop alone
        runner.run(read_two_pieces())
    assert len(list(upload)) == 98
    assert len(errors) == 1


@pytest.mark.parametrize("before", [[], [START], [START, body(b"a", more=True)]])
@pytest.mark.parametrize(("fail", "kind"), [(lambda: 1 / 0, ZeroDivisionError), (sys.exit, SystemExit)])
def test_an_exception_before_the_end_fails_the_call(before, fail, kind):
    with pytest.raises(kind):
        call(sending(*before, fail))


@pytest.mark.parametrize(("step", "logged"), [(lambda: 1 / 0, "ZeroDivisionError"), (body(), "was complete")])
def test_one_after_the_end_is_logged_with_the_calls_id(step, logged, caplog):
    assert call(sending(START, body(b"done"), step), call_id="c7").text == "done"
    assert "call c7" in caplog.text
    assert logged in caplog.text


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "returned before"),
        ([START, body(b"a", more=True)], "returned before"),
        ([body()], "http.response.start was due"),
        ([START, START], "http.response.body was due"),
        ([START, body("text")], "bytes, not str"),
        ([{**START, "headers": [("a", "b")]}], "pairs of bytes"),
        ([{**START, "status": "200"}, body()], "must be an integer"),
    ],
)
def test_a_broken_app_is_told_what_is_wrong(steps, message):
    with pytest.raises(InvalidResponse, match=message):
        call(sending(*steps))


@pytest.mark.parametrize(("method", "pieces"), [("GET", [b"data: 1\n\n"]), ("HEAD", [])])
def test_an_event_stream_may_be_one_message_or_be_asked_for_its_head(method, pieces, caplog):
    start = {**START, "headers": [(b"Content-Type", b"text/event-stream")]}
    result = call(sending(start, body(b"data: 1\n\n")), method=method)
    assert (result.headers["Content-Type"], result.pieces) == ("text/event-stream", pieces)
    assert not caplog.records
