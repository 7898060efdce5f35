"""An engine that is replaced, under a running agent, by one that speaks other versions of the API."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from agent.runtimes.docker.engine import Engine


class OneVersion(BaseHTTPRequestHandler):
    def do_GET(self):
        version = self.server.version
        known = self.path in ("/version", f"/v{version}/info")
        body = json.dumps({"ApiVersion": version} if known else {"message": self.server.complaint}).encode()
        self.send_response(200 if known else 400)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), OneVersion) as server:
        monkeypatch.setenv("DOCKER_HOST", f"tcp://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name in "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH":
            monkeypatch.delenv(name, raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(("version", "age"), [("1.44", "old"), ("1.40", "new")])
async def test_the_version_is_agreed_on_again(server, version, age):
    engine, server.complaint = Engine(), f"client version 1.41 is too {age}."
    for server.version in "1.41", version:
        assert await engine.ask("asking", lambda api: api.info()) == {"ApiVersion": server.version}
