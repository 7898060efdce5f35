"""What is believed of a proxy, and what its requests may never do."""

from ipaddress import ip_network

import pytest

from agent.gateway.access import Access
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Request
from agent.http.proxies import behind
from agent.replicas.identities import ReplicaIdentities, ReplicaIdentity
from agent.settings import Limits
from agent.storage.tokens import Tokens
from fdk.wire import find

PROXIES = [ip_network("10.0.0.0/24"), ip_network("fd00::/8")]


async def arrive(peer, *lines):
    """The exchange as a route sees it. No socket is involved."""

    class FromPeer(Exchange):
        peer_address = peer

    async def route(exchange):
        pass

    headers = [tuple(line.encode().split(b": ")) for line in ("Host: inner", *lines)]
    exchange = FromPeer(None, Request(b"GET", b"/", headers), Limits())
    await behind(PROXIES, route)(exchange)
    return exchange


@pytest.mark.parametrize(
    ("lines", "origin", "caller"),
    [
        ([], "http://inner", "10.0.0.1"),
        (["X-Forwarded-Proto: HTTPS", "X-Forwarded-Host: a.test:8443"], "https://a.test:8443", "10.0.0.1"),
        (["X-Forwarded-Proto: wss"], "https://inner", "10.0.0.1"),
        (["X-Forwarded-Proto: javascript"], "http://inner", "10.0.0.1"),
        (["X-Forwarded-Host: made.up, a.test"], "http://a.test", "10.0.0.1"),
        (["X-Forwarded-For: 127.0.0.1, 192.0.2.7", "X-Forwarded-For: 10.0.0.2"], "http://inner", "192.0.2.7"),
        (["X-Forwarded-For: 192.0.2.7:99, ::ffff:10.0.0.2, [fd00::1]:80"], "http://inner", "192.0.2.7"),
        (["X-Forwarded-For: 192.0.2.7, unknown"], "http://inner", "10.0.0.1"),
        (
            ['Forwarded: For="[2001:db8::1]:47";proto=https;host="a.test:1"'],
            "https://a.test:1",
            "2001:db8::1",
        ),
        (
            ["Forwarded: for=192.0.2.7;proto=https;host=a.test, for=10.0.0.2;proto=http"],
            "https://a.test",
            "192.0.2.7",
        ),
        (['Forwarded: host=made.up;for=", for=192.0.2.7'], "http://inner", "192.0.2.7"),
        (["Forwarded: host=made.up", "X-Forwarded-For: 192.0.2.7"], "http://inner", "192.0.2.7"),
    ],
)
async def test_a_trusted_proxy_is_believed_as_far_as_the_first_stranger(lines, origin, caller):
    exchange = await arrive("10.0.0.1", *lines)
    assert (exchange.origin.decode(), find(exchange.headers, b"x-forwarded-for").decode()) == (origin, caller)


async def test_what_anyone_else_claims_is_replaced_by_the_facts():
    claims = ["X-Forwarded-Proto: https", "X_Forwarded_For: 1", "Forwarded: host=a.test", "X-Real-IP: 1"]
    exchange = await arrive("10.0.1.1", *claims)
    assert (exchange.origin, exchange.proxied) == (b"http://inner", True)
    assert exchange.headers[1:] == [
        (b"X-Forwarded-For", b"10.0.1.1"),
        (b"X-Forwarded-Proto", b"http"),
        (b"X-Forwarded-Host", b"inner"),
    ]
    assert not (await arrive("10.0.1.1")).proxied


async def test_a_forwarded_host_cannot_add_a_path_to_the_url():
    with pytest.raises(HttpError, match="not a host name"):
        await arrive("10.0.0.1", "X-Forwarded-Host: a.test/admin?")


async def test_a_replicas_address_opens_nothing_through_a_proxy_or_as_one():
    identities = ReplicaIdentities()
    access = Access(Tokens(None, "token", "worker-token"), identities, no_auth=False, on_loopback=False)

    async def is_trusted(*request):
        return access.identify(await arrive(*request)).may_call(None)

    with identities.living_at(ReplicaIdentity("f", trusted=True), ["10.0.0.1", "10.0.1.1"], lambda: False):
        assert await is_trusted("10.0.1.1")
        assert not await is_trusted("10.0.0.2", "X-Forwarded-For: 10.0.1.1")
        assert not await is_trusted("10.0.0.1")
        assert not await is_trusted("10.0.1.1", "X-Forwarded-For: 192.0.2.7")
        assert not await is_trusted("10.0.1.1", "X_Forwarded_For: 192.0.2.7")


async def test_a_proxy_vouches_for_no_claim_that_has_an_underscore():
    claims = "X-Forwarded-For: 192.0.2.1", "X_Forwarded_For: forged", "X_Real-IP: forged", "X-Real-IP: real"
    exchange = await arrive("10.0.0.1", *claims, "X_Own: kept")
    values = [value for _, value in exchange.headers]
    assert (b"forged" in values, b"real" in values, b"kept" in values) == (False, True, True)
    assert exchange.client_address == "192.0.2.1"
