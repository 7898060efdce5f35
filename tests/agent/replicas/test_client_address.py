"""The caller's address in each format that carries a call."""

from types import SimpleNamespace

import msgspec
import pytest

from agent.bridge.relay import Relay
from agent.dispatch.call import TryInfo
from agent.functions.spec import Clocks
from agent.http.messages import Response
from agent.http.server import Server, listen
from agent.peers.forwarding import AnswerEnvelope, CallEnvelope, PeerClient
from agent.queue.payloads import StoredRequest
from agent.replicas import sidecar_wire
from agent.replicas.fn_contract import encode_call
from agent.replicas.web import WebReplica
from agent.settings import Limits
from fdk import wire
from tests.agent.fakes import FakeCaller, make_call
from tests.agent.specs import make_spec

ADDRESS = "2001:db8::7"


def told(call):
    return [value for name, value in encode_call(call, 0).headers if name.endswith(wire.CLIENT)]


@pytest.mark.parametrize("direct", [False, True])
def test_an_fdk_is_told_the_agents_and_never_the_callers(direct):
    forged = [(wire.CLIENT, b"forged")]
    assert told(make_call(client=ADDRESS, headers=forged, direct=direct)) == [ADDRESS.encode()]
    assert told(make_call(headers=forged, direct=direct)) == []


def test_a_sidecar_passes_it_on():
    pod = WebReplica(SimpleNamespace(name="pod"), ("pod", 1), 1, 0)
    call, _ = sidecar_wire.decode_call(
        pod._request(make_call(client=ADDRESS), 0), b"http://pod", Clocks(1, 1)
    )
    assert told(call) == [ADDRESS.encode()]


async def test_another_agent_is_told(nursery):
    async def answer(exchange):
        client = CallEnvelope.of(exchange.headers).call(b"").client
        await exchange.respond(Response(200, [AnswerEnvelope(200, []).header()], client.encode()))

    [listener] = await listen("127.0.0.1", 0)
    nursery.start_soon(Server(answer, Limits()).run, [listener])
    peer, caller = PeerClient(listener.socket.getsockname(), "secret", Limits.max_head), FakeCaller()
    nursery.start_soon(peer.maintain)
    await peer.send("/call/f/w", make_call(client=ADDRESS), caller.respond, 0)
    assert caller.response.body == ADDRESS.encode()


def test_a_call_that_was_queued_without_one_still_opens():
    stored = msgspec.msgpack.encode({"url": b"http://h/", "query": b"", "headers": [], "body_size": 0})
    record = SimpleNamespace(method="POST", path="/", event="", id="1")
    assert told(StoredRequest.decode(stored).call(record, b"", TryInfo(1, True))) == []


@pytest.mark.parametrize(("extensions", "expected"), [(("drain",), ADDRESS), ((), "")])
def test_the_bridge_believes_only_a_gateway_that_guards_the_header(extensions, expected):
    relay = Relay.__new__(Relay)
    relay._function, relay._client = SimpleNamespace(spec=make_spec()), SimpleNamespace(extensions=extensions)
    request = SimpleNamespace(method="GET", path="", query="", headers={"Fn-Slim-Client": [ADDRESS]})
    assert relay._call(request, b"").client == expected
