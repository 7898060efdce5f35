"""Whatever a request looks like, a handler sees only what its caller was allowed, and no forged header."""

import posixpath
from contextlib import suppress
from functools import cache
from urllib.parse import unquote, urlsplit

import trio
from hypothesis import example, given, settings
from hypothesis import strategies as st

from agent.gateway.access import Access
from agent.gateway.rate_limits import RateLimits
from agent.gateway.targets import Targets
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Request
from agent.http.router import shift
from agent.replicas import sidecar_wire
from agent.replicas.fn_contract import encode_call
from agent.replicas.identities import ReplicaIdentities
from agent.replicas.web import WebReplica
from agent.replicas.worker import _head_of
from agent.settings import Limits
from agent.storage.tokens import Tokens
from tests.agent.queue.rig import InlineDatabase
from tests.agent.served import Machine
from tests.agent.specs import make_spec

SPEC = make_spec(
    annotations={"SlimFaas/PathsStartWithVisibility": "Private:/admin", "SlimFaas/SubscribeEvents": "news"},
    triggers=[{"name": "all", "source": "/f/*"}],
)
PREFIXES = ["/function/f", "/function/%66.default", "/t/default/f", "/publish-event/news"]
INVOKE = f"/invoke/{SPEC.fn.id}"
OWN = ("fn-slim-", "fn-call-id", "fn-deadline")

segments = st.sampled_from(
    ["admin", "ADMIN", "%61dmin", "%2561dmin", "x", "", ".", "..", "%2e%2e", "%2Fadmin"]
)
paths = st.lists(segments, max_size=4).map(lambda parts: "".join("/" + part for part in parts))
spellings = st.sampled_from([str, str.lower, lambda name: name.replace("-", "_"), "Fn-Http-H-{}".format])
names = st.builds(
    lambda spell, name: spell(name),
    spellings,
    st.sampled_from(
        ["Fn-Http-Request-Url"] * 3
        + ["Fn-Intent", "Fn-Slim-Path", "Fn-Slim-Request-Url", "Fn-Slim-Caller", "Fn-Call-Id", "Fn-Deadline"]
        + ["Connection", "Authorization"]
    ),
)
values = st.sampled_from(
    ["", "http://forged/admin", "/admin#forged", "httprequest", "Fn-Http-Request-Url", "Bearer {other}"]
)
targets = st.just(INVOKE) | st.builds(str.__add__, st.sampled_from(PREFIXES), paths)


@cache
def gateway():
    """The real lookup, and the secrets of a token for this function and of one for everything else."""

    async def build():
        async with trio.open_nursery() as nursery:
            (machine := Machine(nursery)).add([SPEC])
            tokens = Tokens(InlineDatabase(), "main", "worker")
            _, own = await tokens.create("own", ("call:f",), None, {"f": "f.default"})
            _, other = await tokens.create(
                "other", ("read", "call:g", "event:news"), None, {"g": "g.default"}
            )
            nursery.cancel_scope.cancel()
        access = Access(tokens, ReplicaIdentities(), no_auth=False, on_loopback=True)
        return Targets(machine.registry, access, RateLimits()), own, other

    return trio.run(build)


def admitted(target, headers):
    class Direct(Exchange):
        peer_address = "127.0.0.1"

    lookup, own, other = gateway()
    pairs = [(name.encode(), value.format(own=own, other=other).encode()) for name, value in headers]

    async def receive():
        return Direct(None, Request(b"POST", target.encode(), [(b"Host", b"h"), *pairs]), Limits())

    exchange = trio.run(receive)
    route, rest = shift(exchange.path)
    with suppress(HttpError):
        match route:
            case "function":
                return lookup.by_name(exchange, *shift(rest)).call
            case "t":
                return lookup.by_trigger(exchange, *shift(rest)).call
            case "invoke":
                return lookup.by_id(exchange, shift(rest)[0]).call
            case _:
                return lookup.by_event(exchange, *shift(rest))[0].call
    return None


def deliveries(call):
    """For each kind of replica: the paths that it could take the call to be for, and its headers."""

    def under_the_contract(call):
        headers = [(name.decode(), value.decode()) for name, value in encode_call(call, 0).headers]
        found = [value for name, value in headers if name.lower() == "fn-slim-path"]
        for name, value in headers:
            if name.lower().replace("_", "-") == "fn-http-request-url":
                path = urlsplit(value).path
                found.append(next((path[len(each) :] for each in PREFIXES if path.startswith(each)), path))
        return found, headers

    yield under_the_contract(call)
    request = WebReplica(type("Pod", (), {"name": "pod"}), ("h", 1), 1, 0)._request(call, 0)
    yield [request.target.decode()], [(name.decode(), value.decode()) for name, value in request.headers]
    request.headers += sidecar_wire.call_headers(call, SPEC.clocks())
    yield under_the_contract(sidecar_wire.decode_call(request, b"http://h", SPEC.clocks())[0])
    head = _head_of(call, 0)
    yield ["/" + head.path], [(name, value) for name, each in head.headers.items() for value in each]


def readings(path):
    """What one framework or another makes of it."""
    for decoded in path, unquote(path), unquote(unquote(path)):
        for reading in decoded, urlsplit(decoded).path, posixpath.normpath("/" + decoded.lstrip("/")):
            yield reading.lower()


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(targets, st.lists(st.tuples(names, values), max_size=4))
@example(INVOKE, [("Fn-Http-Request-Url", ""), ("Fn-Http-Request-Url", "http://forged/admin")])
def test_a_handler_sees_only_a_path_that_its_caller_was_allowed(target, headers):
    call = admitted(target, headers)
    for seen_paths, seen_headers in deliveries(call) if call else ():
        assert [each for path in seen_paths for each in readings(path) if each.startswith("/admin")] == []
        for name, value in seen_headers:
            plain = name.lower().replace("_", "-").removeprefix("fn-http-h-").removeprefix("fn-http-h-")
            assert not (
                plain.startswith(OWN) and (name, value) != ("Fn-Slim-Caller", "other") and "forged" in value
            )
            assert not (plain == "fn-slim-caller" and (name, value) != ("Fn-Slim-Caller", "other"))
            assert not (name.lower() == "authorization" and "slimfn-token-" in value)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(targets, st.lists(st.tuples(names, values), max_size=4))
def test_the_functions_own_token_opens_all_of_it(target, headers):
    assert admitted(target, [("Authorization", "Bearer {own}"), *headers]).token_name == "own"


def test_an_ordinary_call_needs_no_token():
    assert all(admitted(target, [("X_Y", "")]) for target in (INVOKE, *(each + "/x" for each in PREFIXES)))
