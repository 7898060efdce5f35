"""Callers' WebSockets: what cannot take one, and what ends one at the gateway."""

from agent.functions.spec import FunctionSpec
from agent.gateway.access import Access
from agent.gateway.identity import Identity
from agent.http.exchange import Exchange
from agent.http.messages import HttpError
from agent.http.tunnel import GOING_AWAY, POLICY_VIOLATION, End, Switched
from agent.tasks import plain_nursery


def refuse_websocket(exchange: Exchange, route: str) -> None:
    """For a route that would take the handshake for an ordinary request."""
    if exchange.opens_websocket:
        advice = "WebSockets need a function with `protocol: http`, on /function or /t."
        raise HttpError(400, f"{route} cannot take a WebSocket. {advice}")


def require_web_server(spec: FunctionSpec) -> None:
    if spec.virtual or not spec.speaks_http:
        kind = "is served by workers" if spec.virtual else "runs on an FDK"
        advice = "WebSockets need a web server of the function's own, with `protocol: http` in func.yaml."
        raise HttpError(400, f"{spec.label!r} {kind}, and so cannot take a WebSocket. {advice}")


async def keep_open(exchange: Exchange, response: Switched, access: Access, identity: Identity) -> None:
    """Send the 101, and return once the connection is over."""

    async def close_at_shutdown() -> None:
        await exchange.wait_draining()
        response.tunnel.close(GOING_AWAY, "the agent is stopping")

    async def close_with_token() -> None:
        if identity.token:
            await access.tokens.wait_until_invalid(identity.token)
            response.tunnel.close(POLICY_VIOLATION, "the token has been revoked or has expired")

    await exchange.switch_protocols(response.headers)
    async with plain_nursery() as nursery:
        nursery.start_soon(close_at_shutdown)
        nursery.start_soon(close_with_token)
        await response.tunnel.run(End(*exchange.take_over()))
        nursery.cancel_scope.cancel()
