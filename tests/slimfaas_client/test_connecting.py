"""The upgrade, TLS, credentials and registration."""

import logging
import ssl

import pytest
import trustme

from slimfaas_client import (
    FunctionTrust,
    FunctionVisibility,
    PathVisibilityConfig,
    SlimFaasClientConfig,
    SlimFaasRegistrationError,
    SubscribeEventConfig,
)
from tests.slimfaas_client.rig import (
    Client,
    Recorder,
    connected,
    echo,
    in_background,
    on_both_loops,
    started,
    until,
)
from tests.slimfaas_client.scripted_server import GONE, async_request, scripted_server, sync_request


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


def contexts(authority, name):
    server, client = (
        ssl.create_default_context(ssl.Purpose.CLIENT_AUTH),
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
    )
    authority.issue_cert(name).configure_cert(server)
    authority.configure_trust(client)
    return server, client


@on_both_loops
async def test_register_carries_the_configuration_and_the_extensions():
    config = SlimFaasClientConfig(
        "resize",
        ["db"],
        [SubscribeEventConfig("a"), SubscribeEventConfig("b", FunctionVisibility.PUBLIC)],
        FunctionVisibility.PRIVATE,
        [PathVisibilityConfig("/open")],
        "{}",
        True,
        7,
        3,
        FunctionTrust.UNTRUSTED,
    )
    async with connected(config=config) as (client, peer):
        assert (client.is_connected, client.connection_id) == (True, "c" * 32)
    assert peer.register["payload"] == {
        "functionName": "resize",
        "configuration": {
            "dependsOn": ["db"],
            "subscribeEvents": [{"name": "a"}, {"name": "b", "visibility": "Public"}],
            "defaultVisibility": "Private",
            "pathsStartWithVisibility": [{"path": "/open", "visibility": "Public"}],
            "configuration": "{}",
            "replicasStartAsSoonAsOneFunctionRetrieveARequest": True,
            "numberParallelRequest": 7,
            "numberParallelRequestPerPod": 3,
            "defaultTrust": "Untrusted",
        },
        "extensions": ["chunked-bodies", "drain"],
    }


@on_both_loops
async def test_a_refusal_ends_run_forever_and_is_raised_by_wait_connected():
    async with started() as (client, server):
        await server.register(success=False, error="the name is taken", connectionId="")
        with pytest.raises(SlimFaasRegistrationError, match="the name is taken") as raised:
            await client.wait_connected()
        await client.returned.wait()
        assert client.registration_error is raised.value
        assert not client.is_connected


@on_both_loops
async def test_calls_that_overtake_the_registration_response_are_served():
    async with started() as (client, server):
        client.on_sync_request(echo)
        client.on_async_request(Recorder().handle)
        peer = await server.accept()
        await peer.await_register()
        await peer.send(async_request("early"), *sync_request("s", b"early too"))
        assert await peer.next_response("s") == (200, {}, b"early too")
        assert not client.is_connected
        await peer.answer_register()
        assert await peer.next_callback() == ("early", 200)


@pytest.mark.parametrize("upgraded", [False, True])
@on_both_loops
async def test_a_server_that_does_not_answer_is_given_up(upgraded, clock):
    async with started(connect_timeout=10) as (client, server):
        peer = await server.accept()
        await (peer.await_register() if upgraded else peer.receive())
        await clock.advance(10.1)
        await peer.ended.wait()
        await server.accept()
        assert "connect_timeout (10 s)" in str(client.connection_error)


@on_both_loops
async def test_the_token_and_headers_go_with_the_upgrade():
    async with connected(token="secret", headers={"X-Team": "blue"}) as (_, peer):
        assert peer.request.headers["Authorization"] == "Bearer secret"
        assert peer.request.headers["X-Team"] == "blue"


@on_both_loops
async def test_credentials_in_the_url_are_sent_and_never_logged(caplog):
    caplog.set_level(logging.DEBUG, "slimfaas_client")
    async with scripted_server() as server:
        client = Client(server.url.replace("//", "//me:secret@") + "?token=secret")
        async with in_background(client.run):
            peer = await server.register()
            await client.wait_connected()
    assert peer.request.path == "/ws?token=secret"
    assert peer.request.headers["Authorization"] == "Basic bWU6c2VjcmV0"
    assert server.url in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize(("status", "advice"), [(401, "token="), (404, "5003"), (502, "proxy")])
@on_both_loops
async def test_a_refused_upgrade_is_explained_and_tried_again(status, advice):
    async with started() as (client, server):
        await (await server.accept()).upgrade(refuse_with=status)
        await until(lambda: client.connection_error)
        assert client.connection_error.status == status
        assert advice in str(client.connection_error)
        await server.register()
        await client.wait_connected()
        assert client.connection_error is None


@on_both_loops
async def test_calls_and_closing_work_over_tls(authority):
    tls, trusting = contexts(authority, "127.0.0.1")
    body = bytes(range(256)) * 4000
    async with connected(tls=tls, ssl_context=trusting) as (client, peer):
        assert await peer.call("s", body) == (200, {}, body)
        await client.close()
        await peer.ended.wait()
        assert peer.protocol.close_rcvd.code == 1000


@pytest.mark.parametrize(("name", "trusted"), [("127.0.0.1", False), ("other.test", True)])
@on_both_loops
async def test_a_certificate_that_is_unknown_or_for_another_host_is_refused(authority, name, trusted):
    tls, trusting = contexts(authority, name)
    async with started(tls=tls, ssl_context=trusting if trusted else None) as (client, server):
        with pytest.raises(GONE):
            await server.accept()
        await until(lambda: client.connection_error)
        assert "certificate verify failed" in str(client.connection_error)


@on_both_loops
async def test_one_client_runs_once_at_a_time():
    async with connected() as (client, _):
        with pytest.raises(RuntimeError, match="already running"):
            await client.run_forever()
