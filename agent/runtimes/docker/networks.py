"""Finding our own address on a container's network. This blocks."""

import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from docker import APIClient


def own_address(api: "APIClient", networks: tuple[str, ...]) -> str | None:
    """On the engine's host that is the bridge's address, and in a container the container's own."""
    for name in networks or ("bridge",):
        if name == "host":
            return "127.0.0.1"
        network = api.inspect_network(name)
        if network["Driver"] not in ("bridge", "overlay"):  # the others are the machine's real networks
            continue
        for block in network["IPAM"].get("Config") or ():
            with suppress(ValueError, LookupError, OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
                subnet = IPv4Network(block["Subnet"], strict=False)
                probe.connect((block.get("Gateway") or str(subnet[1]), 9))  # picks a route, and sends nothing
                if (address := IPv4Address(probe.getsockname()[0])) in subnet:
                    return str(address)
    return None
