"""The least that a proxy on trio and httptools can do: pass each request to one of two minimal replicas.

It has no routes, limits, timeouts or metrics, and handles only messages with a length. Run it with a port.
"""

import os
import socket
import sys

import httptools
import trio


class Message:
    def __init__(self) -> None:
        self.headers: list[tuple[bytes, bytes]] = []
        self.body, self.complete = b"", False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_body(self, body: bytes) -> None:
        self.body += body

    def on_message_complete(self) -> None:
        self.complete = True

    def encode(self, first_line: bytes) -> bytes:
        return b"\r\n".join([first_line, *map(b": ".join, self.headers), b"", self.body])


async def receive(stream: trio.SocketStream, kind: type) -> Message:
    parser = kind(message := Message())
    while not message.complete:
        if not (data := await stream.receive_some(65536)):
            raise trio.BrokenResourceError
        parser.feed_data(data)
    return message


def replica(connection: socket.socket) -> None:
    while request := connection.recv(65536):
        body = request.partition(b"\r\n\r\n")[2]
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))


async def proxy(port: int, connections: list[socket.socket]) -> None:
    async def serve(caller: trio.SocketStream) -> None:
        try:
            while True:
                request = await receive(caller, httptools.HttpRequestParser)
                stream = await free.receive()
                await stream.send_all(request.encode(b"POST /call HTTP/1.1"))
                response = await receive(stream, httptools.HttpResponseParser)
                give_back.send_nowait(stream)
                await caller.send_all(response.encode(b"HTTP/1.1 200 OK"))
        except trio.BrokenResourceError:
            pass

    give_back, free = trio.open_memory_channel[trio.SocketStream](len(connections))
    for connection in connections:
        give_back.send_nowait(trio.SocketStream(trio.socket.from_stdlib_socket(connection)))
    await trio.serve_tcp(serve, port, host="127.0.0.1")


def main() -> None:
    ours = []
    for _ in range(2):
        near, far = socket.socketpair()
        ours.append(near)
        if os.fork() == 0:
            for each in ours:
                each.close()
            replica(far)
            os._exit(0)
    trio.run(proxy, int(sys.argv[1]), ours)


if __name__ == "__main__":
    main()
