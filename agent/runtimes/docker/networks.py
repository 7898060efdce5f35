"""Containers' networks: one that isolates an untrusted function, and our own address on them. This blocks."""

import socket
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING

from agent.builds.docker_client import EngineRefused, engine_errors
from agent.runtimes.docker.confinement import AGENT_LABEL

if TYPE_CHECKING:
    from docker import APIClient

_BRIDGE = "com.docker.network.bridge."


def isolated_network(api: "APIClient", agent_id: str, function_id: str) -> str | None:
    """A network from which a container reaches the agent, and no other function's container.

    None if the agent is in a container itself, and so would be cut off too.
    """
    from docker.types import IPAMConfig, IPAMPool

    # Docker turns masquerading off together with its firewall rules. Other engines do not say.
    masquerades = (api.inspect_network("bridge")["Options"] or {}).get(_BRIDGE + "enable_ip_masquerade")
    if masquerades == "true":  # one for all, since an engine has addresses for only about 30 networks
        name, options = f"slimfn-{agent_id}-untrusted", {_BRIDGE + "enable_icc": "false"}
    else:
        name, options = f"slimfn-{agent_id}-{function_id.lower()}", {}
    if not any(network["Name"] == name for network in api.networks(names=[name])):
        create = partial(api.create_network, name, "bridge", options, labels={AGENT_LABEL: agent_id})
        create()
        # With no firewall, the machine routes between bridges, and nothing gets further than that.
        if masquerades == "false":
            subnet = IPv4Network(api.inspect_network(name)["IPAM"]["Config"][0]["Subnet"])
            api.remove_network(name)
            dead_end = {"DefaultGatewayIPv4": str(subnet[-2])}  # which nothing has
            create(ipam=IPAMConfig(pool_configs=[IPAMPool(str(subnet), aux_addresses=dead_end)]))
    return name if own_address(api, (name,)) or not own_address(api, ()) else None


def remove_networks(api: "APIClient", agent_id: str) -> None:
    for network in api.networks(filters={"label": f"{AGENT_LABEL}={agent_id}"}):
        with suppress(EngineRefused), engine_errors("removing a network"):  # something else has joined it
            api.remove_network(network["Id"])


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
