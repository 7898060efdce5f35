"""Noticing that a connection is lost, backing off, and what survives."""

import socket

import anyio
import pytest
from websockets.frames import Opcode

from slimfaas_client._options import retry_delay
from tests.slimfaas_client.rig import Client, Recorder, connected, in_background, on_both_loops, settle, until
from tests.slimfaas_client.scripted_server import PING, PONG, async_request, message


def delays(caplog):
    return [record.args[-1] for record in caplog.records if "Trying again" in record.msg]


def test_delays_double_up_to_the_ceiling_with_jitter():
    for failures, most in [(0, 0.1), (1, 0.2), (5, 3.2), (6, 5), (10_000, 5)]:
        drawn = {retry_delay(failures, 5) for _ in range(50)}
        assert most / 2 <= min(drawn) < max(drawn) <= most


@on_both_loops
async def test_clean_closes_are_backed_off_from_until_a_connection_lasts(clock, caplog):
    async with connected(reconnect_delay=5) as (client, peer):
        for round, (lasts, most) in enumerate([(0, 0.1), (0, 0.2), (0, 0.4), (6, 0.1)]):
            await clock.advance(lasts)
            await peer.close()
            await until(lambda round=round: len(delays(caplog)) > round)
            await peer.ended.wait()
            assert peer.protocol.close_rcvd.code == 1000
            assert most / 2 <= delays(caplog)[-1] <= most
            await clock.advance(most)
            peer = await peer.server.register()
            await client.wait_connected()


@on_both_loops
async def test_closing_interrupts_the_wait_between_tries(clock):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        client = Client(f"ws://127.0.0.1:{not_listening.getsockname()[1]}/ws", reconnect_delay=5)
        async with in_background(client.run):
            await until(lambda: client.connection_error)
            before = anyio.current_time()
            await client.close()
            await client.returned.wait()
            assert anyio.current_time() == before


@on_both_loops
async def test_the_client_is_not_connected_until_it_has_registered_again():
    async with connected() as (client, peer):
        await peer.hang_up()
        second = await peer.server.accept()
        await second.await_register()
        assert (client.is_connected, client.connection_id) == (False, None)
        await second.answer_register(connectionId="second")
        await client.wait_connected()
        assert (client.is_connected, client.connection_id) == (True, "second")


@on_both_loops
async def test_results_finished_while_disconnected_are_sent_after_registering():
    async with connected() as (client, peer):
        client.on_async_request((handler := Recorder(201, held=True)).handle)
        await peer.send(async_request("running"))
        await handler.entered.wait()
        await peer.hang_up()
        second = await peer.server.accept()
        await second.await_register()
        handler.release.set()
        await settle()
        await client.send_callback("deferred", 204)
        await second.round_trip()
        await second.answer_register()
        assert await second.next_callback() == ("running", 201)
        assert await second.next_callback() == ("deferred", 204)


@on_both_loops
async def test_only_the_newest_results_are_kept(caplog):
    async with connected(max_kept_results=2) as (client, peer):
        await peer.hang_up()
        await until(lambda: not client.is_connected)
        for id in "abc":
            await client.send_callback(id)
        second = await peer.server.register()
        assert [await second.next_callback() for _ in range(2)] == [("b", 200), ("c", 200)]
    assert "max_kept_results" in caplog.text


@on_both_loops
async def test_a_server_that_stops_answering_pings_is_left(clock):
    async with connected(ping_interval=30, ping_timeout=20) as (client, peer):
        for _ in range(3):
            await clock.advance(31, steps=31)
            ping = await peer.next_message(PING)
            await peer.send(message(PONG, ping["correlationId"]))
            await peer.round_trip()
        await clock.advance(45, steps=45)
        assert client.is_connected
        await clock.advance(15, steps=15)
        await peer.server.accept()
        assert "silent for 50 s" in str(client.connection_error)


@on_both_loops
async def test_time_for_which_the_loop_was_blocked_is_not_silence(clock):
    async with connected() as (client, _):
        await clock.advance(1000)
        assert client.is_connected


@on_both_loops
async def test_without_json_pings_websockets_own_are_sent(clock):
    async with connected(ping_interval=0) as (_, peer):
        await clock.advance(21)
        assert (await peer.receive()).opcode is Opcode.PING


@pytest.mark.parametrize("junk", [b"\x83\x00", b"\x81\x01\xff", b"\x82\x81abcde", b"\x80\x00"])
@on_both_loops
async def test_a_broken_websocket_frame_ends_the_connection_and_not_the_client(junk):
    async with connected() as (_, peer):
        await peer.stream.send(junk)
        await peer.ended.wait()
        assert peer.protocol.close_rcvd.code in (1002, 1007)
        second = await peer.server.register()
        assert await second.call_async("one") == 200
