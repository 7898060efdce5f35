"""Handshakes that end in no WebSocket, at a web server and at a sidecar."""

from types import SimpleNamespace

import pytest
import trio

from agent.dispatch.call import Failed
from agent.http.messages import HttpError
from agent.replicas.sidecar import SidecarReplica
from agent.replicas.web import WebReplica
from agent.settings import Limits
from tests.agent.fakes import FakeCaller, make_call

POD = SimpleNamespace(name="pod-1")


@pytest.mark.parametrize("upgrade", [b"", b"Upgrade: h2c\r\n"])
async def test_a_switch_to_anything_else_is_the_functions_failure(nursery, upgrade):
    async def switch(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 101 Switching Protocols\r\n%b\r\n" % upgrade)

    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(trio.serve_listeners, switch, [listener])
    replica = WebReplica(POD, listener.socket.getsockname(), 1, Limits.max_head)
    with pytest.raises(Failed, match="101 without `Upgrade: websocket`"):
        await replica.call(make_call(websocket=True), FakeCaller().respond, 0)


async def test_a_pod_with_a_sidecar_refuses_by_name():
    replica = SidecarReplica(POD, ("127.0.0.1", 0), None, Limits.max_head)
    with pytest.raises(HttpError, match=r"pod-1 has a sidecar.*`protocol: http`") as raised:
        await replica.call(make_call(websocket=True), FakeCaller().respond, 0)
    assert raised.value.status == 400
