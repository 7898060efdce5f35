"""Our FDK as a real process, driven by a client that shares no code with it."""

import http.client
import socket
import subprocess
import sys
import time
from pathlib import Path

EXTENDED = {"FN_SLIM_EXTENSIONS": "1"}
GATEWAY = {"Fn-Intent": "httprequest", "Fn-Http-Method": "PUT", "Fn-Http-Request-Url": "http://h/t/a?x=1"}
CHUNKED_HEAD = b"POST /call HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"
EVERY_BYTE = bytes(range(256))

# The header `Do` holds an expression, so that each test shows what its handler does.
SCRIPTED = """
import os, sys, time
import fdk

def fail(error): raise error
def wait_for(name):
    print("waiting", flush=True)
    while not os.path.exists(name): time.sleep(0.005)
def pieces(*steps):
    try:
        for step in steps: yield step() if callable(step) else step
    finally:
        print("generator closed")

@fdk.function
def run(request):
    return eval(request.headers.get("Do", "request.body"), {**globals(), "request": request})
"""
ECHO_STREAM = {
    "sync": "import fdk\n@fdk.function\ndef echo(request):\n    yield from request.stream()",
    **{
        loop: f"import fdk\n@fdk.function(loop='{loop}')\nasync def echo(request):\n"
        "    async for piece in request.stream(): yield piece"
        for loop in ("asyncio", "trio")
    },
}


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Server:
    def __init__(self, folder, cleanup, source, env, arguments):
        self.folder = folder
        self.path = Path(env.get("FN_LISTENER", "").removeprefix("unix:"))
        self._cleanup = cleanup
        (folder / "func.py").write_text(source)
        with (folder / "log").open("wb") as log:
            command = [sys.executable, "-P", "-W", "error::DeprecationWarning", *arguments]
            self.process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)
        self.client = http.client.HTTPConnection("localhost")
        self.client.connect = lambda: setattr(self.client, "sock", self.connect())

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def connect(self):
        until(lambda: self.path.exists() or self.process.poll() is not None)
        assert self.path.exists(), self.log
        sock = self._cleanup.enter_context(socket.socket(socket.AF_UNIX))
        sock.settimeout(30)
        sock.connect(str(self.path))
        return sock

    def send(self, do=None, body=b"", headers=(), method="POST", target="/call"):
        headers = {"Fn-Call-Id": "c1", **dict(headers)}
        if do:
            headers["Fn-Http-H-Do" if "Fn-Intent" in headers else "Do"] = do
        self.client.request(method, target, body, headers)

    def call(self, *arguments, **options):
        self.send(*arguments, **options)
        response = self.client.getresponse()
        response.body = response.read()
        return response

    def exit_status(self):
        return self.process.wait(30)

    def socket_files(self):
        return sorted(path.name for path in self.folder.glob("*sock*"))


def response_on(sock):
    response = http.client.HTTPResponse(sock)
    response.begin()
    return response


def read_to_end(sock):
    with sock.makefile("rb") as file:
        return file.read()
