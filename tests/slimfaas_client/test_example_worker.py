"""The example worker, as a process."""

import sys
from pathlib import Path

import anyio

from tests.slimfaas_client.scripted_server import DRAIN, event, message, scripted_server

WORKER = Path(__file__).parents[2] / "examples" / "worker" / "worker.py"


async def test_it_serves_each_kind_of_call_and_drains_on_sigterm():
    async with (
        scripted_server() as server,
        await anyio.open_process([sys.executable, WORKER, server.url]) as worker,
    ):
        try:
            peer = await server.register(extensions=["drain"])
            await peer.send(event("signed-up", b"Grace"))
            assert (await peer.call("s", b"Ada"))[2] == b"Hello, Ada\n"
            assert await peer.call_async("one", b"Ada") == 200
        finally:
            worker.terminate()
        await peer.next_message(DRAIN)
        await peer.send(message(DRAIN))
        assert await worker.wait() == 0
        assert b"signed-up: b'Grace'" in b"".join([chunk async for chunk in worker.stderr])
