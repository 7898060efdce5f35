"""A WebSocket server on the `websockets` package. It echoes, or does what the path says."""

import asyncio
import json
import os
from contextlib import suppress
from urllib.parse import parse_qsl, urlsplit

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed


async def wait_for_file(path):
    while not os.path.exists(path):  # noqa: ASYNC110, ASYNC240
        await asyncio.sleep(0.01)


async def before_handshake(connection, request):
    if "Upgrade" not in request.headers:
        return connection.respond(200, str(os.getpid()))
    if request.path == "/refuse":
        return connection.respond(403, "members only")
    if request.path == "/hesitate":
        await connection.wait_closed()
    return None


async def talk(connection):
    target = urlsplit(connection.request.path)
    query = dict(parse_qsl(target.query))
    with suppress(ConnectionClosed):
        if target.path == "/describe":
            headers = list(connection.request.headers.raw_items())
            await connection.send(json.dumps({"target": connection.request.path, "headers": headers}))
        elif target.path == "/leave":
            await connection.close(4001, "goodbye")
        elif target.path == "/crash":
            await connection.recv()
            os._exit(7)
        elif target.path == "/flood":
            while True:
                await connection.send(bytes(300_000))
                await asyncio.sleep(0)
        elif target.path == "/deaf":
            await wait_for_file(query["until"])
        async for message in connection:
            await connection.send(str(os.getpid()) if message == "pid" else message)
    await connection.wait_closed()
    print("closed", connection.request.path, connection.close_code)


def choose(_, offered):
    return "chat.v2" if "chat.v2" in offered else None


async def main():
    address = os.environ["HOST"], int(os.environ["PORT"])
    options = {"process_request": before_handshake, "select_subprotocol": choose, "open_timeout": None}
    async with serve(talk, *address, max_size=None, max_queue=1, ping_interval=None, **options) as server:
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
