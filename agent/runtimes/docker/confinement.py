"""A function container's limits and hardening, which follow Fn's, as the Docker API takes them."""

from collections.abc import Mapping
from typing import Any

from agent.functions.spec import FunctionSpec
from agent.settings import MIB

AGENT_LABEL = "slimfn.agent"
FUNCTION_LABEL = "slimfn.function"
USER_ID = 1000

_ULIMITS = {"nofile": 350, "memlock": 65536, "sigpending": 5000, "msgqueue": 819200}
_PROCESSES = 50
# Fn's limits suit one call at a time. With more, each needs a socket, and often a thread.
_CONCURRENT_FILES, _CONCURRENT_PROCESSES = 8192, 1024
_FOR_EACH_CALL = 4
_MOST = 65536  # an engine refuses more open files than it may have itself


def container_config(
    spec: FunctionSpec,
    *,
    image: str,
    environment: Mapping[str, str],
    socket_mount: dict[str, Any],
    networks: tuple[str, ...],
    agent_id: str,
    engine: dict[str, Any],
) -> dict[str, Any]:
    """`socket_mount` is a part of HostConfig, and `engine` is the engine's answer to /info."""
    host = {
        **socket_mount,
        "Binds": [*socket_mount.get("Binds", ()), *spec.options.volumes],
        "Tmpfs": {"/tmp": f"size={spec.tmp_size}m,mode=1777" + ("" if spec.options.hardened else ",exec")},
        "ShmSize": spec.fn.memory * MIB,  # what it holds counts as memory
        "Init": True,
        "LogConfig": _logging(spec),
        **_resource_limits(spec, engine),
        **(_hardening(spec, engine) if spec.options.hardened else {}),
    }
    if networks:
        host["NetworkMode"] = networks[0]  # older engines take only one before the container exists
    return {
        "Image": image,
        "User": f"{USER_ID}:{USER_ID}" if spec.options.hardened else "",
        # Other Python FDKs do not flush what handlers print.
        "Env": [f"{name}={value}" for name, value in {"PYTHONUNBUFFERED": "1", **environment}.items()],
        "Labels": {AGENT_LABEL: agent_id, FUNCTION_LABEL: spec.qualified_name},
        "Healthcheck": {"Test": ["NONE"]},
        "HostConfig": host,
    }


def _hardening(spec: FunctionSpec, engine: dict[str, Any]) -> dict[str, Any]:
    ulimits, processes = _ULIMITS, _PROCESSES
    if spec.speaks_http or spec.is_concurrent_fdk:
        needed = min(_FOR_EACH_CALL * spec.concurrency, _MOST) if spec.is_concurrent_fdk else 0
        ulimits = _ULIMITS | {"nofile": max(_CONCURRENT_FILES, needed)}
        processes = max(_CONCURRENT_PROCESSES, needed)
    settings: dict[str, Any] = {
        "ReadonlyRootfs": True,
        "CapDrop": ["ALL"],
        "SecurityOpt": ["no-new-privileges"],
        "Ulimits": [{"Name": name, "Soft": value, "Hard": value} for name, value in ulimits.items()],
    }
    if engine.get("PidsLimit"):
        settings["PidsLimit"] = processes
    return settings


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
    if (cpus := spec.options.cpus) and engine.get("CpuCfsQuota"):
        limits["NanoCpus"] = round(min(cpus, engine.get("NCPU", cpus)) * 1e9)  # it refuses more than it has
    return limits


def _logging(spec: FunctionSpec) -> dict[str, Any]:
    if not spec.app.syslog_url:
        return {"Type": "none"}  # we attach instead, so no log file grows
    options = {
        "syslog-address": spec.app.syslog_url,
        "syslog-facility": "user",
        "syslog-format": "rfc5424",
        "tag": f"app_id={spec.app.id},fn_id={spec.fn.id}",
    }
    return {"Type": "syslog", "Config": options}
