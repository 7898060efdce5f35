import asyncio
import io
from contextvars import ContextVar

import pytest
import trio

import fdk
from fdk import testing


@fdk.function
def describe(request):
    return [request.method, request.url, request.json(), dict(request.params), request.config["MODE"]]


def test_options_reach_the_handler():
    options = {"query": {"b": ["2", "3"]}, "json": None, "params": {"id": "7"}, "config": {"MODE": "dry"}}
    result = testing.call(describe, "/x?a=1", **options)
    assert result.json() == ["POST", "http://localhost/x?a=1&b=2&b=3", None, {"id": "7"}, "dry"]


def test_a_decorated_function_is_still_callable():
    assert describe(testing.request(json=[1], method="put", config={"MODE": ""}))[0] == "PUT"


def test_a_bound_method_can_be_decorated():
    class Greeter:
        async def greet(self, request):
            await trio.lowlevel.checkpoint()
            return "hi"

    assert testing.call(fdk.function(Greeter().greet, loop="trio")).text == "hi"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: fdk.function(loop="curio"), 'loop must be "asyncio" or "trio"'),
        (lambda: fdk.function("trio"), "options are keywords"),
        (lambda: testing.request(data=b""), "unknown option 'data'"),
        (lambda: testing.request(json=1, body=b""), "not both"),
        (lambda: testing.request("x"), "start with a slash"),
    ],
)
def test_misuse_is_explained(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_handlers_exception_reaches_the_test():
    with pytest.raises(ZeroDivisionError):
        testing.call(lambda request: 1 / 0)


def test_asyncio_handlers_share_one_loop():
    async def handler(request):
        await asyncio.sleep(0)
        loops.append(asyncio.get_running_loop())
        return await request.read()

    loops = []
    assert [testing.call(handler, body=text).text for text in "ab"] == ["a", "b"]
    assert loops[0] is loops[1]


async def test_acall_uses_the_tests_own_loop():
    async def handler(request):
        return trio.lowlevel.current_trio_token() is token

    token = trio.lowlevel.current_trio_token()
    assert (await testing.acall(handler)).json() is True


def test_context_variables_end_with_the_call():
    user = ContextVar("user", default="nobody")
    testing.call(lambda request: user.set("ada") and None)
    assert testing.call(lambda request: user.get()).text == "nobody"


def shout(request):
    for piece in request.stream():
        yield piece.decode().upper()


async def shout_async(request):
    async for piece in request.stream():
        await asyncio.sleep(0)
        yield piece.upper()


@pytest.mark.parametrize("handler", [shout, shout_async, lambda request: fdk.Response(shout_async(request))])
def test_streams_keep_their_pieces(handler):
    assert testing.call(handler, body=[b"a", b"", b"b"]).pieces == [b"A", b"B"]


def test_a_file_is_sent_in_blocks_and_closed():
    file = io.BytesIO(b"line\n" * 20_000)
    assert [len(piece) for piece in testing.call(lambda request: file).pieces] == [65536, 34464]
    assert file.closed


def test_a_bad_request_before_the_first_piece_is_a_400():
    def handler(request):
        yield request.json()

    assert testing.call(handler, body="{").status == 400


def test_a_stream_of_the_wrong_length_fails_the_test():
    with pytest.raises(Exception, match="has 2 bytes, but its Content-Length is 3"):
        testing.call(lambda request: fdk.Response(iter([b"ab"]), headers={"Content-Length": 3}))
