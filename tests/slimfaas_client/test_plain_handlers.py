"""Handlers that are not `async def`."""

import threading
from functools import partial

from slimfaas_client import SlimFaasStreamError
from tests.slimfaas_client.rig import Recorder, connected, echo, on_both_loops, until
from tests.slimfaas_client.scripted_server import CANCEL, async_request, event, frame, request_start


@on_both_loops
async def test_plain_handlers_block_side_by_side_in_threads():
    meeting = threading.Barrier(3, timeout=60)

    def meet(call):
        meeting.wait()
        return 204

    async with connected() as (client, peer):
        client.on_async_request(meet)
        client.on_publish_event(meet)
        await peer.send(async_request("one"), event("news"))
        assert await peer.call("meanwhile", b"hello") == (200, {}, b"hello")
        await peer.send(async_request("two"))
        assert {await peer.next_callback(), await peer.next_callback()} == {("one", 204), ("two", 204)}


@on_both_loops
async def test_a_plain_sync_handler_uses_its_streams_without_await():
    async with connected() as (client, peer):

        @client.on_sync_request
        def shout(request):
            request.response.start(201, {"First": request.body.read(2).decode()})
            for chunk in request.body:
                request.response.write(chunk.upper())
            request.response.write(request.body.readall())
            request.response.complete()

        assert await peer.call("s", b"hello") == (201, {"First": ["he"]}, b"LLO")


@on_both_loops
async def test_a_plain_handler_sees_a_truncated_body():
    errors = []
    async with connected() as (client, peer):

        @client.on_sync_request
        def read(request):
            try:
                request.body.readall()
            except SlimFaasStreamError as error:
                errors.append(error)

        await peer.send(request_start("s"), frame(CANCEL, "s"))
        await until(lambda: errors)
        assert "cancelled" in str(errors[0])


@on_both_loops
async def test_a_wrapped_coroutine_function_is_still_awaited():
    class Echo:
        async def __call__(self, request):
            await echo(request)

    async with connected() as (client, peer):
        for number, handler in enumerate([lambda request: echo(request), partial(echo), Echo()]):
            client.on_sync_request(handler)
            assert await peer.call(str(number), b"hello") == (200, {}, b"hello")
        recorder = Recorder(204)
        client.on_async_request(lambda request: recorder.handle(request))
        assert await peer.call_async("one") == 204
