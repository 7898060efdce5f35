"""The client's short cuts around wsproto agree with another library, however the bytes are split."""

from itertools import cycle

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode
from websockets.server import ServerProtocol

from slimfaas_client._options import Endpoint
from slimfaas_client._websocket import Oversized, WebSocket

quick = settings(
    derandomize=True, max_examples=60, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
sizes = st.sampled_from([0, 1, 125, 126, 1024, 1025, 65535, 65536]) | st.integers(0, 300)
messages = st.builds(
    lambda unit, size: (unit * size)[:size], st.sampled_from([b"\x00\x81\xff", "a", "é€"]), sizes
)


def handshake(max_size=2**20):
    """Both ends, and the server's answer, which the client has not read yet."""
    server = ServerProtocol(max_size=None)
    client = WebSocket(server.receive_data, max_size)
    client.request_upgrade(Endpoint.parse("ws://127.0.0.1/ws", None, {}, None))
    server.send_response(server.accept(server.events_received()[0]))
    return client, server, b"".join(server.data_to_send())


def encoded(message, fragmented):
    opcode, data = (Opcode.TEXT, message.encode()) if isinstance(message, str) else (Opcode.BINARY, message)
    frames = [Frame(opcode, data)]
    if fragmented:
        frames = [Frame(opcode, data[:1], fin=False), Frame(Opcode.PING, b""), Frame(Opcode.CONT, data[1:])]
    return b"".join(frame.serialize(mask=False) for frame in frames)


@quick
@given(st.lists(st.tuples(messages, st.booleans()), max_size=5), st.lists(st.integers(1, 200), max_size=8))
def test_messages_arrive_whole_wherever_the_stream_is_cut(sent, steps):
    client, _, stream = handshake()
    stream += b"".join(encoded(*each) for each in sent)
    received, at, step = [], 0, cycle([*steps, 3000])
    while at < len(stream):
        received += client.receive(stream[at : (at := at + next(step))])
    assert received == [message for message, _ in sent]


@quick
@given(messages)
def test_what_is_sent_is_masked_and_framed_properly(message):
    client, server, answer = handshake()
    assert list(client.receive(answer)) == []
    (client.send_text if isinstance(message, str) else client.send_bytes)(message)
    assert [frame.serialize(mask=False) for frame in server.events_received()] == [encoded(message, False)]


@quick
@given(messages, st.booleans())
def test_only_the_opening_of_an_oversized_message_is_kept(message, fragmented):
    client, _, answer = handshake(max_size=1024)
    expected = message if len(message) <= 1024 else Oversized(message[:256], len(message))
    stream = answer + encoded(message, fragmented) + encoded("next", False)
    assert list(client.receive(stream)) == [expected, "next"]
