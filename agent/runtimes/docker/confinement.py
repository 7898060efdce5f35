"""A function container's settings, as the engine's API takes them. They follow Fn's hardening."""

from typing import Any

from agent.functions.spec import FunctionSpec
from agent.replicas.fn_socket import SOCKET_NAME
from agent.settings import MIB

AGENT_LABEL = "slimfn.agent"
FUNCTION_LABEL = "slimfn.function"
SOCKET_MOUNT = "/tmp/iofs"

_MAX_PROCESSES = 50
_ULIMITS = {"nofile": 350, "memlock": 65536, "sigpending": 5000, "msgqueue": 819200}


def container_config(
    spec: FunctionSpec,
    *,
    image: str,
    environment: dict[str, str],
    socket_folder: str,
    agent_id: str,
    engine: dict[str, Any],
) -> dict[str, Any]:
    """`socket_folder` is a path on the engine's host, and `engine` is its answer to /info."""
    environment = environment | {"FN_LISTENER": f"unix:{SOCKET_MOUNT}/{SOCKET_NAME}"}
    return {
        "Image": image,
        "User": "1000:1000",
        # Other Python FDKs do not flush what handlers print.
        "Env": [f"{name}={value}" for name, value in ({"PYTHONUNBUFFERED": "1"} | environment).items()],
        "Labels": {AGENT_LABEL: agent_id, FUNCTION_LABEL: spec.qualified_name},
        "Healthcheck": {"Test": ["NONE"]},
        "HostConfig": {
            "Binds": [f"{socket_folder}:{SOCKET_MOUNT}:rw,z"],  # z: relabel it where SELinux is on
            "Tmpfs": {"/tmp": f"size={spec.tmp_size}m,mode=1777"},
            "ReadonlyRootfs": True,
            "CapDrop": ["ALL"],
            "SecurityOpt": ["no-new-privileges"],
            "Init": True,
            "Ulimits": [{"Name": name, "Soft": value, "Hard": value} for name, value in _ULIMITS.items()],
            "LogConfig": {"Type": "none"},  # we attach instead, so no log file grows
            **_resource_limits(spec, engine),
        },
    }


def _resource_limits(spec: FunctionSpec, engine: dict[str, Any]) -> dict[str, Any]:
    """Only those that the engine says it can apply: a rootless one may refuse the rest.

    Fn also sets kernel memory and swappiness. Neither exists under cgroup v2, and without swap
    neither is needed.
    """
    limits: dict[str, Any] = {}
    if engine.get("MemoryLimit"):
        limits["Memory"] = spec.fn.memory * MIB
        if engine.get("SwapLimit"):
            limits["MemorySwap"] = spec.fn.memory * MIB
    if engine.get("PidsLimit"):
        limits["PidsLimit"] = _MAX_PROCESSES
    return limits
