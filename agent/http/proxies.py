"""Reading a trusted proxy's Forwarded and X-Forwarded-* headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

from agent.http.exchange import Exchange, checked_host
from agent.http.messages import normalized
from agent.http.server import Handler
from agent.settings import Network
from fdk.wire import Headers

_MOST_HOPS = 32
_SCHEMES = {b"http": b"http", b"https": b"https", b"ws": b"http", b"wss": b"https"}
_REPLACED = (b"forwarded", b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto")
_PORT = re.compile(r"^\[(.*)\](?::\w+)?$|^([^:]*):\w+$")


@dataclass(frozen=True, slots=True)
class _Hop:
    address: bytes
    scheme: bytes
    host: bytes


def behind(proxies: Sequence[Network], handler: Handler) -> Handler:
    """Give `handler` each request as its first sender made it, as far as `proxies` vouch for that."""

    def is_proxy(text: str) -> bool:
        return (address := _address(text)) is not None and any(address in each for each in proxies)

    async def handle(exchange: Exchange) -> None:
        caller = exchange.peer_address
        if is_proxy(caller):
            exchange.proxied = True  # even with no header to say so, which is how nginx starts out
            # Each proxy appends, so all that is left of the first stranger may be that stranger's invention.
            for hop in reversed(_hops(exchange.headers)):
                exchange.scheme = _SCHEMES.get(hop.scheme.lower(), exchange.scheme)
                exchange.host = checked_host(hop.host) or exchange.host
                if (address := _address(hop.address.decode("latin-1"))) is None:
                    break
                if not is_proxy(caller := str(address)):
                    break
            kept = [header for header in exchange.headers if _is_kept_from_a_proxy(header[0])]
        else:
            kept = [header for header in exchange.headers if not _is_a_claim(header[0])]
            exchange.proxied = exchange.proxied or len(kept) < len(exchange.headers)
        exchange.client_address = caller
        exchange.headers = [
            *kept,
            (b"X-Forwarded-For", caller.encode()),
            (b"X-Forwarded-Proto", exchange.scheme),
            (b"X-Forwarded-Host", exchange.host),
        ]
        await handler(exchange)

    return handle if proxies else handler


def _is_a_claim(name: bytes) -> bool:
    name = normalized(name)
    return name.startswith(b"x-forwarded-") or name in (b"forwarded", b"x-real-ip")


def _is_kept_from_a_proxy(name: bytes) -> bool:
    """A proxy writes hyphens. A claim with an underscore is its caller's, which it has passed on."""
    return name.lower() not in _REPLACED and not (b"_" in name and _is_a_claim(name))


def _hops(headers: Headers) -> list[_Hop]:
    """The nearest last. The two styles are never mixed, since a proxy writes one and passes the other on."""
    addresses, schemes, hosts = (_items(headers, b"x-forwarded-" + n) for n in (b"for", b"proto", b"host"))
    if addresses or schemes or hosts:
        scheme, host = (values[-1] if values else b"" for values in (schemes, hosts))
        return [_Hop(address, scheme, host) for address in addresses or [b""]]
    return [_element(element) for element in _items(headers, b"forwarded")]


def _element(text: bytes) -> _Hop:
    """Of RFC 7239. No value that we use holds a separator, so a caller's open quote can swallow nothing."""
    pairs = (pair.strip().partition(b"=") for pair in text.split(b";"))
    values = {name.lower(): value.strip(b'"') for name, _, value in pairs}
    return _Hop(values.get(b"for", b""), values.get(b"proto", b""), values.get(b"host", b""))


def _items(headers: Headers, lower_name: bytes) -> list[bytes]:
    joined = b",".join(value for name, value in headers if name.lower() == lower_name)
    return [item.strip() for item in joined.split(b",")[-_MOST_HOPS:]] if joined else []


def _address(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(_PORT.sub(r"\1\2", text).partition("%")[0])
    except ValueError:
        return None
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
