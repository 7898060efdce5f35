"""Knowing a function's pods by their addresses, which every agent sees alike. They get no credential."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

from agent.functions.spec import FunctionSpec
from agent.insiders import Insider, Insiders
from agent.kubernetes.discovery import says_trusted
from agent.kubernetes.objects import Pod


class KnownPods:
    def __init__(self, insiders: Insiders, is_stale: Callable[[], bool]) -> None:
        self._insiders = insiders
        self._is_stale = is_stale
        self._entries: dict[tuple[str, tuple[str, ...], bool], ExitStack] = {}

    def update(self, spec: FunctionSpec, pods: Iterable[Pod]) -> None:
        # A pod from before its function became trusted still runs the code that was not.
        wanted = {
            (
                pod.metadata.uid,
                pod.own_addresses,
                spec.slimfaas.trusted and says_trusted(pod.metadata.annotations),
            )
            for pod in pods
        }
        for entry in self._entries.keys() - wanted:
            self._entries.pop(entry).close()
        for entry in wanted - self._entries.keys():
            _, addresses, trusted = entry
            stack = self._entries[entry] = ExitStack()
            stack.enter_context(
                self._insiders.living_at(Insider(spec.fn.id, trusted), addresses, self._is_stale)
            )
