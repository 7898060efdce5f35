"""The network between an agent and the API server, which a test can cut."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class Relay(socketserver.ThreadingTCPServer):
    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self._target = target
        self._cut = False
        self._sockets = set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        with self.cut():
            self.server_close()

    @contextmanager
    def cut(self):
        self._cut = True
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        try:
            yield
        finally:
            self._cut = False

    def finish_request(self, near, _):
        self._sockets.add(near)
        with suppress(OSError), socket.create_connection(self._target) as far:
            while not self._cut:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(65536)):
                    break
                (far if source is near else near).sendall(data)
        self._sockets.discard(near)
