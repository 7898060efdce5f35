"""A plain web server, which knows nothing of Fn. It reports each request, or does what `act` says."""

import json
import os
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(urlsplit(self.path).query))
        if self.path == "/ready":
            print("asked if ready")
            return self.send(200 if os.path.exists(os.environ["READY_FILE"]) else 503, b"")
        print("received", self.command, self.path)
        if "say" in query:
            return self.send(200, query["say"].encode() + b"\n")
        match query.get("act"):
            case "echo":
                return self.send(200, body)
            case "zeros":
                return self.send(200, bytes(int(query["mb"]) << 20))
            case "crash":
                os._exit(7)
            case "hold":
                print("holding", body.decode())
                while not os.path.exists(query["until"]):
                    time.sleep(0.01)
        report = {
            "method": self.command,
            "target": self.path,
            "headers": self.headers.items(),
            "body": body.decode(),
            "connection": self.client_address[1],
            "pid": os.getpid(),
        }
        return self.send(int(query.get("status", 200)), json.dumps(report).encode())

    do_CONNECT = do_GET = do_HEAD = do_POST = do_PUT = answer

    def send(self, status, body):
        self.send_response(status)
        self.send_header("Set-Cookie", "a=1")
        self.send_header("Set-Cookie", "b=2")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer((os.environ["HOST"], int(os.environ["PORT"])), Handler).serve_forever()
