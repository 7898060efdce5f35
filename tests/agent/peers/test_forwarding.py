"""Another agent's address, at which something else answers."""

import pytest
import trio

from agent.dispatch.call import Interrupted
from agent.http.messages import Response
from agent.http.server import Server, listen
from agent.peers.forwarding import PeerClient
from agent.settings import Limits
from tests.agent.fakes import FakeCaller, make_call


@pytest.mark.parametrize(
    ("status", "body"),
    [(200, b"welcome"), (404, b"<html>"), (500, b"{}"), (404, bytes(100_000))],
    ids=range(4),
)
async def test_a_stranger_on_the_port_is_503_and_named(nursery, status, body):
    [listener] = await listen("127.0.0.1", 0)
    nursery.start_soon(
        Server(lambda exchange: exchange.respond(Response(status, [], body)), Limits()).run, [listener]
    )
    client = PeerClient(listener.socket.getsockname(), "secret", Limits.max_head)
    nursery.start_soon(client.maintain)
    with pytest.raises(Interrupted, match="--advertise") as raised, trio.fail_after(45):
        await client.send("/call/f/w", make_call(), FakeCaller().respond, 0)
    assert raised.value.status == 503
