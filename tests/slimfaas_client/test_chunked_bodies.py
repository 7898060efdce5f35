"""The extension that sends a large async or event body ahead of its message."""

from tests.slimfaas_client.rig import Recorder, connected, on_both_loops
from tests.slimfaas_client.scripted_server import BODY_CHUNK, CANCEL, chunks, event, frame

EXTENSIONS = ["chunked-bodies"]


@on_both_loops
async def test_interleaved_bodies_are_put_together():
    async with connected(EXTENSIONS) as (client, peer):
        client.on_async_request((requests := Recorder()).handle)
        client.on_publish_event((events := Recorder()).handle)
        for id, piece in [("a", b"one "), ("b", b"uno "), ("a", b"two"), ("b", b"dos")]:
            await peer.send(frame(BODY_CHUNK, id, piece))
        await peer.send(event("news", bodyId="b"))
        assert await peer.call_async("one", bodyId="a") == 200
        await events.entered.wait()
        assert (requests.seen[0].body, events.seen[0].body) == (b"one two", b"uno dos")


@on_both_loops
async def test_a_cancel_discards_the_pieces():
    async with connected(EXTENSIONS) as (client, peer):
        client.on_async_request((handler := Recorder()).handle)
        await peer.send(frame(BODY_CHUNK, "a", b"old"), frame(CANCEL, "a"), frame(BODY_CHUNK, "a", b"new"))
        await peer.call_async("one", bodyId="a")
        assert handler.seen[0].body == b"new"


@on_both_loops
async def test_a_body_over_the_limit_gets_413_and_one_at_the_limit_is_served():
    async with connected(EXTENSIONS, max_body_size=100_000) as (_, peer):
        for size, status in [(100_001, 413), (200_000, 413), (100_000, 200)]:
            await peer.send(*chunks("a", bytes(size), BODY_CHUNK))
            assert await peer.call_async("one", bodyId="a") == status


@on_both_loops
async def test_a_body_with_a_damaged_piece_is_never_delivered():
    async with connected(EXTENSIONS) as (client, peer):
        await peer.send(frame(BODY_CHUNK, "a", b"abc", length=9))
        await peer.server.accept()
        assert "part of a body was lost" in str(client.connection_error)


@on_both_loops
async def test_unfinished_bodies_cannot_pile_up():
    async with connected(EXTENSIONS, max_handlers=2) as (client, peer):
        await peer.send(*(frame(BODY_CHUNK, id, b"x") for id in "abc"))
        await peer.server.accept()
        assert "2 bodies unfinished" in str(client.connection_error)
