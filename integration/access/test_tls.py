"""An agent with --tls-cert, and everything that talks to one."""

import os
import socket
import ssl
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from integration.harness import Agent, RawConnection, run_slimfn, wait_until, worker, write_function
from integration.harness.certificates import Certificates
from integration.harness.waiting import PATIENCE
from integration.harness.workers import bridge, wait_until_bridged

MIRROR = """
import fdk

@fdk.function
def mirror(request):
    return request.stream()
"""
LARGE = os.urandom(24 << 20)  # more than the sockets' buffers hold


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def agent(tmp_path_factory, tls):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "f", max_replicas=1)
    write_function(folder / "mirror", MIRROR)
    with Agent(folder, "--max-body", 32 << 20, "--max-message", 1 << 20, tls=tls, workers=True) as agent:
        yield agent
        assert not agent.lines("internal error")


def test_every_url_is_https_but_the_replicas_own(agent):
    assert agent.url.startswith("https://")
    agent.wait_for_line("Workers connect to wss://")
    assert not agent.lines("http://")
    assert agent.call("f/a").json()["url"] == agent.api("GET", "functions/f")["url"] + "/a"
    assert agent.call("f/a").json()["url"] == f"{agent.url}/function/f/a"
    assert agent.call("f?act=environment").json()["SLIMFN_URL"].startswith("http://")
    assert agent.call("f?act=ask&helper=enqueue", json={"function": "mirror"}).json()["answer"]


def test_the_origin_check_knows_the_scheme(agent):
    assert agent.http.get("/metrics", headers={"Origin": agent.url}).status_code == 200
    assert agent.http.get("/metrics", headers={"Origin": agent.url.replace("s:", ":")}).status_code == 401


def test_large_bodies_and_pipelined_requests(agent, tls):
    assert agent.call("f?act=echo", content=LARGE).content == LARGE
    with RawConnection(agent.port, tls.context()) as caller:
        caller.send("GET /health HTTP/1.1", "Host: a", body=b"GET /ready HTTP/1.1\r\nHost: a\r\n\r\n")
        assert [caller.read_response()[0] for _ in range(2)] == [200, 200]


def test_an_early_refusal_reaches_a_caller_that_is_still_sending(agent):
    response = agent.call("f", content=LARGE * 2)
    assert (response.status_code, "--max-body" in response.text) == (413, True)


def test_plain_http_is_told_what_to_use(agent):
    response = agent.http.get(agent.url.replace("s:", ":") + "/health")
    assert (response.status_code, "Use https://" in response.json()["message"]) == (400, True)


@pytest.mark.parametrize("way", ["close", "abort", "goodbye"])
@pytest.mark.parametrize("stage", ["waiting", "streaming"])
def test_a_caller_that_leaves_is_noticed(agent, tls, gate, way, stage):
    def departures():
        lines = agent.http.get("/metrics").text.splitlines()
        return [line for line in lines if '"499"' in line]

    before = departures()
    held = agent.hold("f", gate) if stage == "waiting" else None
    with RawConnection(agent.port, tls.context()) as caller:
        caller.send(f"GET /function/f?act=drip&until={gate} HTTP/1.1", "Host: a")
        if held:
            wait_until(
                lambda: 'slimfn_calls_waiting{function="f"} 1' in agent.http.get("/metrics").text, "a wait"
            )
        else:
            caller.read_until(b"first\n")
        if way == "goodbye":  # as asyncio does: TLS ends, and the socket stays open for the answer
            caller.socket.setblocking(False)
            with suppress(ssl.SSLWantReadError):
                caller.socket.unwrap()
        elif way == "abort":
            caller.abort()
        else:
            caller.__exit__()
        wait_until(lambda: departures() != before, "the call to be dropped")
    gate.touch()
    assert not held or held.result().status_code == 200


@pytest.mark.parametrize("client", ["official", "ours", "trio"])
def test_workers_connect_over_wss(agent, tls, run, client):
    run(worker(agent.ws_url, client, client, env={"SSL_CERT_FILE": str(tls.ca)}))
    wait_until_bridged(agent, client)
    assert agent.call(f"{client}/echo", content=LARGE[: 8 << 20]).content == LARGE[: 8 << 20]
    agent.wait_for_call(agent.enqueue(client))


def test_a_worker_that_is_sent_away_is_told_why(agent, tls):
    with connect(agent.ws_url, ssl=tls.context(), proxy=None) as peer:
        peer.send("x" * ((1 << 20) + 1))
        with pytest.raises(ConnectionClosed, match="--max-message"):
            peer.recv(PATIENCE)


def test_the_bridge_trusts_the_authority_that_it_is_given(agent, tls, run, tmp_path):
    folder = write_function(tmp_path / "b")
    run(bridge(agent.ws_url, folder)).wait_for_line("No connection", "certificate verify failed")
    run(bridge(agent.ws_url, folder, "--tls-ca", tls.ca))
    wait_until_bridged(agent, "b")
    seen = agent.call("b").json()
    assert seen["url"] == f"{agent.url}/function/b"
    assert "fn-slim-scheme" not in seen["headers"]


def test_the_command_trusts_the_authority_that_it_is_given(agent, tls, tmp_path):
    remote = ("--url", agent.url, "--token", agent.token, "--data-dir", tmp_path)
    refused = run_slimfn("list", *remote)
    assert (refused.returncode, "--tls-ca" in refused.stderr) == (1, True)
    assert "holds no certificate" in run_slimfn("list", *remote, "--tls-ca", tls.key).stderr
    # The function answers while it reads, so both directions are busy at once.
    assert run_slimfn("invoke", "mirror", *remote, "--tls-ca", tls.ca, input=LARGE).stdout == LARGE


def test_the_command_knows_the_local_agent_by_its_certificate_whatever_its_name(serve, tls, tmp_path):
    named = Certificates(tmp_path, "fn.example.test")
    both = tmp_path / "both.pem"
    both.write_bytes(named.key.read_bytes() + named.cert.read_bytes())
    agent = serve("--tls-cert", both, "--tls-key", both)
    agent.cli("list")
    assert "PRIVATE" not in (agent.data_dir / "certificate").read_text()
    doctor = run_slimfn("doctor", "--data-dir", agent.data_dir, "--port", agent.port)
    assert "in use by this data folder's agent" in doctor.stdout
    (agent.data_dir / "certificate").write_bytes(tls.cert.read_bytes())
    assert "is not trusted" in agent.cli("list", fails=True).stderr


def test_the_peers_address_is_known(serve, tls, tmp_path):
    agent = serve(write_function(tmp_path / "f"), "--trusted-proxy", "127.0.0.1", tls=tls)
    seen = agent.call("f", headers={"X-Forwarded-Host": "fn.test"}).json()
    assert (seen["url"], seen["headers"]["x-forwarded-for"]) == ("https://fn.test/function/f", ["127.0.0.1"])


def test_a_handshake_that_stalls_or_fails_ends_only_its_connection(serve, tls, clock):
    agent = serve("--client-timeout", 1, tls=tls, env=clock.env)
    with clock.held(), socket.create_connection(("127.0.0.1", agent.port), timeout=PATIENCE) as silent:
        with pytest.raises(ssl.SSLCertVerificationError):
            RawConnection(agent.port, ssl.create_default_context())
        RawConnection(agent.port).abort()
        clock.release()
        assert silent.recv(1) == b""
    with clock.held():
        assert agent.http.get("/health").status_code == 200
    assert not agent.lines("error")


def test_an_unfinished_handshake_counts_as_a_connection(serve, tls):
    agent = serve("--max-connections", 1, tls=tls)
    with RawConnection(agent.port):
        assert "--max-connections" in agent.http.get("/health").text
