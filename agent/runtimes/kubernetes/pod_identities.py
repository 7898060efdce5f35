"""Knowing a function's pods by their addresses, which every agent sees alike. They get no credential."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from agent.functions.spec import FunctionSpec
from agent.replicas.identities import ReplicaIdentities, ReplicaIdentity
from agent.runtimes.kubernetes.discovery import says_trusted
from agent.runtimes.kubernetes.objects import Pod


class _Entry(NamedTuple):
    uid: str
    addresses: tuple[str, ...]
    trusted: bool
    until: datetime | None


class PodIdentities:
    def __init__(self, identities: ReplicaIdentities, is_stale: Callable[[], bool]) -> None:
        self._identities = identities
        self._is_stale = is_stale
        self._entries: dict[_Entry, ExitStack] = {}

    def update(self, spec: FunctionSpec, pods: Iterable[Pod]) -> None:
        wanted = {
            _Entry(
                pod.metadata.uid,
                pod.own_addresses,
                # A pod from before its function became trusted still runs the code that was not.
                spec.slimfaas.trusted and says_trusted(pod.metadata.annotations),
                pod.metadata.deletion_timestamp,
            )
            for pod in pods
        }
        for entry in self._entries.keys() - wanted:
            self._entries.pop(entry).close()
        for entry in wanted - self._entries.keys():
            identity, ended = ReplicaIdentity(spec.fn.id, entry.trusted), partial(self._has_ended, entry)
            stack = self._entries[entry] = ExitStack()
            stack.enter_context(self._identities.living_at(identity, entry.addresses, ended))

    def _has_ended(self, entry: _Entry) -> bool:
        """A pod on a lost node is listed long after its grace, by when another may have its address."""
        return self._is_stale() or (entry.until is not None and datetime.now(UTC) > entry.until)
