"""HTTP written by hand, for the requests that a well-mannered client will not send."""

import http.client
import select
import socket
import struct
from dataclasses import dataclass

from integration.harness.waiting import PATIENCE


@dataclass
class Head:
    status: int
    headers: http.client.HTTPMessage


class RawConnection:
    def __init__(self, port, tls=None):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="127.0.0.1")
        self._incoming = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._incoming.close()
        self.socket.close()

    def send(self, *lines, body=b""):
        """Send a request line and header lines, the blank line, and a body."""
        self.socket.sendall("\r\n".join([*lines, "", ""]).encode() + body)

    def abort(self):
        """Leave with a reset, which unlike a close cannot be taken for a half-close."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.__exit__()

    def has_input(self):
        """Whether bytes have arrived since the last read."""
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return bool(poll.poll(0))

    def read_head(self):
        line = self._incoming.readline()
        assert line.startswith(b"HTTP/1."), f"expected a status line, got {line!r}"
        return Head(int(line.split()[1]), http.client.parse_headers(self._incoming))

    def read_response(self):
        """The status and body of a response that has a Content-Length."""
        head = self.read_head()
        return head.status, self._incoming.read(int(head.headers["Content-Length"]))

    def read_frame(self):
        """After a WebSocket upgrade: the first byte and the payload of a frame of under 64 KiB."""
        first, size = self._incoming.read(2)
        return first, self._incoming.read(size if size < 126 else int.from_bytes(self._incoming.read(2)))

    def read_until(self, wanted):
        """Read a chunked response up to the end of the chunk whose last line is `wanted`."""
        while (line := self._incoming.readline()) != wanted:
            assert line, f"it ended without {wanted!r}"
        self._incoming.readline()

    def read_until_closed(self):
        return self._incoming.read()
