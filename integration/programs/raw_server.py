"""A server for Fn's contract that uses no FDK, and so can break any rule on request.

Its argument picks a way to open the socket. A call's `act` parameter picks a way to answer;
by default it reports the request exactly as it arrived.
"""

import json
import os
import select
import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

LISTENER = Path(os.environ["FN_LISTENER"].removeprefix("unix:"))
SIBLING = LISTENER.with_name("real.sock")

connections = []
calls = []


def listen(path, mode=0o666):
    draft = path.with_name("draft.sock")
    server = socket.socket(socket.AF_UNIX)
    server.bind(str(draft))
    server.listen()
    draft.chmod(mode)
    draft.rename(path)
    return server


def point_listener_at(target):
    draft = LISTENER.with_name("draft.link")
    draft.symlink_to(target)
    draft.rename(LISTENER)


def dawdle(seconds):
    """For so long or, if GATE is set, until that file exists."""
    if gate := os.environ.get("GATE"):
        while not os.path.exists(gate):
            time.sleep(0.01)
    else:
        time.sleep(seconds)


def open_socket(way):
    match way:
        case "plain":
            return listen(LISTENER)
        case "late":
            dawdle(2)
            return listen(LISTENER)
        case "private":
            return listen(LISTENER, 0o600)
        case "chmod-later":
            server = listen(LISTENER, 0o600)
            dawdle(0.3)
            LISTENER.chmod(0o666)
            return server
        case "link":
            server = listen(SIBLING)
            point_listener_at(SIBLING.name)
            return server
        case "absolute-link":
            point_listener_at(os.environ["DECOY"])
        case "climbing-link":
            point_listener_at(os.path.relpath(os.environ["DECOY"], LISTENER.parent))
        case "chained-link":
            SIBLING.symlink_to(os.environ["DECOY"])
            point_listener_at(SIBLING.name)
        case "regular-file":
            LISTENER.touch()
            LISTENER.chmod(0o666)
        case "never":
            pass
    time.sleep(120)
    sys.exit("nobody stopped me")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.read_body()
        calls.append(self.headers["Fn-Call-Id"])
        query = dict(parse_qsl(urlsplit(self.headers.get("Fn-Http-Request-Url", "")).query))
        print("received", calls[-1], flush=True)
        match query.get("act"):
            case "send":  # the body is the reply, byte for byte
                self.wfile.write(body)
                self.close_connection = "close" in query
            case "repeat":  # what is before the bar once, and the rest for ever
                head, _, piece = body.partition(b"|")
                self.wfile.write(head)
                while True:
                    self.wfile.write(piece)
                    time.sleep(0.001)
            case "swap-link":
                point_listener_at(os.environ["DECOY"])
                self.close_connection = True
                self.report(body)
            case _:
                self.report(body)
        # Only from now on, so that the first call may take its time to arrive.
        self.connection.settimeout(float(os.environ.get("CLOSE_IDLE_AFTER", 0)) or None)

    def read_body(self):
        if "Transfer-Encoding" not in self.headers:
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while chunk := self.rfile.read(int(self.rfile.readline(), 16) + 2)[:-2]:
            body += chunk
        return body

    def report(self, body):
        report = {
            "request_line": self.requestline,
            "headers": self.headers.items(),
            "body": body.decode(),
            "pid": os.getpid(),
            "calls": calls,
            "connections": len(connections),
            "open_connections": sum(map(is_open, connections)),
        }
        reply = json.dumps(report).encode()
        head = f"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {len(reply)}\r\n"
        closing = "Connection: close\r\n" if self.close_connection else ""
        self.wfile.write(f"{head}{closing}\r\n".encode() + reply)

    def log_message(self, *_):
        pass


def is_open(connection):
    """Asks the socket, as the thread that serves it may not have noticed a close yet."""
    try:
        readable, _, _ = select.select([connection], [], [], 0)
        return not readable or connection.recv(1, socket.MSG_PEEK) != b""
    except (OSError, ValueError):
        return False


def converse(connection):
    with connection:
        Handler(connection, ("agent", 0), None)
    print("connection closed after", len(calls), "calls", flush=True)


def main():
    print("starting as pid", os.getpid(), flush=True)
    server = open_socket(sys.argv[1])
    while True:
        connection, _ = server.accept()
        connections.append(connection)
        threading.Thread(target=converse, args=[connection], daemon=True).start()


if __name__ == "__main__":
    main()
