"""The few fields that we read of workloads and pods, and what follows from them. No I/O."""

from datetime import datetime
from typing import Any, ClassVar, NamedTuple

from msgspec import Struct, field

from agent.replicas import sidecar_wire

# These seldom pass while a caller waits.
_PERMANENT = (
    "ErrImagePull",
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "InvalidImageName",
    "CreateContainerConfigError",
)


class Key(NamedTuple):
    kind: str
    name: str


class Problem(NamedTuple):
    message: str
    permanent: bool


class _Part(Struct, frozen=True, rename="camel"):
    pass


class Owner(_Part, frozen=True):
    kind: str
    name: str
    controller: bool = False


class Metadata(_Part, frozen=True):
    name: str = ""
    uid: str = ""
    resource_version: str = ""
    generation: int = 0
    deletion_timestamp: datetime | None = None  # when its grace ends
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    owner_references: tuple[Owner, ...] = ()


class Port(_Part, frozen=True):
    container_port: int
    protocol: str = "TCP"


class Container(_Part, frozen=True):
    name: str
    image: str = ""
    ports: tuple[Port, ...] = ()
    readiness_probe: dict[str, Any] | None = None


class PodSpec(_Part, frozen=True):
    containers: tuple[Container, ...] = ()
    host_network: bool = False


class Template(_Part, frozen=True):
    metadata: Metadata = field(default_factory=Metadata)
    spec: PodSpec = PodSpec()


class Condition(_Part, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""
    message: str = ""


class ContainerState(_Part, frozen=True):
    waiting: Condition | None = None
    running: dict[str, Any] | None = None
    terminated: dict[str, Any] | None = None


class ContainerStatus(_Part, frozen=True):
    name: str
    state: ContainerState = ContainerState()
    restart_count: int = 0


class Address(_Part, frozen=True):
    ip: str


class Status(_Part, frozen=True):
    phase: str = ""
    ip: str = field(default="", name="podIP")
    ips: tuple[Address, ...] = field(default=(), name="podIPs")
    conditions: tuple[Condition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()


class Resource(_Part, frozen=True):
    plural: ClassVar[str]
    metadata: Metadata
    status: Status = Status()


class WorkloadSpec(_Part, frozen=True):
    replicas: int = 1
    template: Template = field(default_factory=Template)


class Workload(Resource, frozen=True):
    spec: WorkloadSpec = field(default_factory=WorkloadSpec)

    @property
    def key(self) -> Key:
        return Key(type(self).__name__, self.metadata.name)

    @property
    def problem(self) -> Problem | None:
        """Why it gets no pods, as under a quota, or none of its new version."""
        for condition in self.status.conditions:
            if (condition.type, condition.status) == ("ReplicaFailure", "True"):
                return Problem(f"Kubernetes makes no pod: {condition.message}", False)
            if (condition.type, condition.status) == ("Progressing", "False"):
                return Problem(f"its new pods do not become ready: {condition.message}", False)
        return None


class Deployment(Workload, frozen=True):
    plural = "deployments"


class StatefulSet(Workload, frozen=True):
    plural = "statefulsets"


class Pod(Resource, frozen=True):
    plural = "pods"
    spec: PodSpec = PodSpec()

    @property
    def owner(self) -> Key | None:
        """Not by selectors, which may overlap. A ReplicaSet's name is its Deployment's and a hash."""
        for owner in self.metadata.owner_references:
            if owner.controller and owner.kind == "StatefulSet":
                return Key(owner.kind, owner.name)
            suffix = "-" + self.metadata.labels.get("pod-template-hash", "")
            if owner.controller and owner.kind == "ReplicaSet" and owner.name.endswith(suffix):
                return Key("Deployment", owner.name.removesuffix(suffix))
        return None

    @property
    def finished(self) -> bool:
        return self.status.phase in ("Succeeded", "Failed")

    @property
    def ready(self) -> bool:
        if self.finished or self.metadata.deletion_timestamp or not self.status.ip:
            return False
        return any((each.type, each.status) == ("Ready", "True") for each in self.status.conditions)

    @property
    def own_addresses(self) -> tuple[str, ...]:
        """A finished pod still shows the address that it gave back, and a node's is shared by many."""
        if self.finished or self.spec.host_network or not self.status.ip:
            return ()
        return tuple(each.ip for each in self.status.ips) or (self.status.ip,)

    @property
    def has_sidecar(self) -> bool:
        return any(container.name == sidecar_wire.CONTAINER for container in self.spec.containers)

    @property
    def port(self) -> int | None:
        """The first that it declares. A service mesh may have put its proxy before the function."""
        if self.has_sidecar:
            return sidecar_wire.CALL_PORT
        own = (each for each in self.spec.containers if each.name not in ("istio-proxy", "linkerd-proxy"))
        return next(
            (port.container_port for each in own for port in each.ports if port.protocol == "TCP"), None
        )

    @property
    def problem(self) -> Problem | None:
        if self.metadata.deletion_timestamp or self.finished:
            return None
        for container in self.status.container_statuses:
            waiting = container.state.waiting
            if waiting and waiting.reason in (*_PERMANENT, "CrashLoopBackOff"):
                where = f"the container {container.name} of the pod {self.metadata.name}"
                return Problem(
                    f"{where} is in {waiting.reason}: {waiting.message}", waiting.reason in _PERMANENT
                )
        for condition in self.status.conditions:
            if condition.reason == "Unschedulable":
                return Problem(f"the pod {self.metadata.name} fits on no node: {condition.message}", False)
        return None
