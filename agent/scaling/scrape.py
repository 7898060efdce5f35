"""Fetching one replica's metrics."""

import ssl
import time
from collections.abc import Collection
from contextlib import closing, suppress

import trio

from agent.dispatch.call import Busy, Call, CallError
from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.functions.scraping import Scraping
from agent.http.client import round_trip
from agent.http.connection import ClientConnection
from agent.http.messages import Request, Respond, Response, ServerFault, pieces_of
from agent.observability.metrics.text_format import Sample, ScrapeError, ScrapeParser
from agent.settings import KIB, Limits

TIMEOUT = 10
_ACCEPT = (b"Accept", b"text/plain; version=0.0.4")
_PARSED_AT_A_TIME = 16 * KIB


async def scrape(
    function: Function, member: Member, how: Scraping, names: Collection[str]
) -> list[Sample] | None:
    """Raises `ScrapeError`. None if the replica left, or its calls left no gap."""
    parser, host = ScrapeParser(names), member.replica.host

    async def read(response: Response) -> None:
        if response.status != 200:
            raise ScrapeError("http_status", f"GET {how.path} gave {response.status}")
        async for piece in pieces_of(response.body):
            for at in range(0, len(piece), _PARSED_AT_A_TIME):
                parser.feed(piece[at : at + _PARSED_AT_A_TIME])
                await trio.lowlevel.checkpoint()

    try:
        if host and (how.port or how.scheme == "https"):
            with trio.fail_after(TIMEOUT):
                await _get(host, how, read)
        elif not await _call(function, member, how, read):
            return None
    except trio.TooSlowError as error:
        raise ScrapeError("timeout", f"GET {how.path} took more than {TIMEOUT} s") from error
    except (CallError, ServerFault, OSError) as error:
        raise ScrapeError("exception", f"GET {how.path} failed: {error}") from error
    return parser.finish()


async def _call(function: Function, member: Member, how: Scraping, read: Respond) -> bool:
    path, _, query = how.path.encode().partition(b"?")
    call, reached = Call(b"GET", b"http://localhost" + how.path.encode(), path, query, [_ACCEPT], b""), False
    try:
        async with function.pool.visit(member, TIMEOUT):
            reached = True
            with trio.fail_after(TIMEOUT):
                while not member.retired:
                    with suppress(Busy):  # no other pod will do
                        await member.replica.call(call, read, time.time() + TIMEOUT)
                        return True
    except CallError:
        if reached:
            raise
    return False


async def _get(host: str, how: Scraping, read: Respond) -> None:
    port = how.port or 443
    stream = await trio.open_tcp_stream(host, port)
    secured = (
        trio.SSLStream(stream, _any_certificate(), https_compatible=True) if how.scheme == "https" else None
    )
    authority = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    with closing(ClientConnection(secured or stream, Limits.max_head)) as connection:
        await round_trip(
            connection, Request(b"GET", how.path.encode(), [(b"Host", authority.encode()), _ACCEPT]), read
        )


def _any_certificate() -> ssl.SSLContext:
    """No certificate names a replica's passing address, and we send nothing secret."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
