"""Checking a draft on this agent: a replica of each function that would run differently must load."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import trio
from msgspec import Struct

from agent.catalog.registry import Registry
from agent.dispatch.call import CallError
from agent.dispatch.function import Function
from agent.errors import Conflict
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.runtimes.candidate import Candidate
from agent.runtimes.runtime import Runtime
from agent.tasks import plain_nursery

_AT_A_TIME = 4
_DEPENDENCY_POLL = 0.05


class Failure(Struct, frozen=True):
    function: str
    message: str
    agent: str = ""  # if it was another than the one that was asked


class Check:
    """`named` are the ids of the functions that the change is meant for. Others may share their app."""

    def __init__(
        self,
        nursery: trio.Nursery,
        registry: Registry,
        runtime: Runtime,
        named: Collection[str],
        start_timeout: float,
    ) -> None:
        self.named = named
        self._nursery = nursery
        self._registry = registry
        self._runtime = runtime
        self._start_timeout = start_timeout
        self._failures: list[Failure] = []
        self._checked: dict[str, FunctionSpec] = {}
        self._candidates: dict[str, Candidate] = {}
        self._room = trio.Semaphore(_AT_A_TIME)

    @contextmanager
    def holding_candidates(self) -> Iterator["Check"]:
        """Each is handed over in the very step in which its function changes, so no call finds no replica."""
        self._registry.followers.append(self._follow)
        try:
            yield self
        finally:
            self._registry.followers.remove(self._follow)
            for candidate in self._candidates.values():
                candidate.drop()

    async def run(self, specs: list[FunctionSpec], *, skip_shared: bool = False) -> list[Failure]:
        async with plain_nursery() as nursery:
            for spec in filter(self._needs_check, specs):
                if not (skip_shared and self._runtime.candidate(spec, replacing=False).is_shared):
                    nursery.start_soon(self._check, spec)
        ended = (candidate.spec for candidate in self._candidates.values() if candidate.has_ended)
        return self._failures + [Failure(spec.label, "it ended right after it had started") for spec in ended]

    def confirm(self, specs: list[FunctionSpec]) -> None:
        """That what is about to be stored is what was checked."""
        for spec in filter(self._needs_check, specs):
            if (checked := self._checked.get(spec.fn.id)) is None or not spec.runs_like(checked):
                raise Conflict(
                    f"{spec.label} was changed by someone else meanwhile. Nothing is stored: try again."
                )

    def hand_over(self) -> None:
        """Also to the functions that the change has left as they were."""
        self._follow(list(filter(None, map(self._registry.by_id, self._candidates))), ())

    def _needs_check(self, spec: FunctionSpec) -> bool:
        current = self._registry.by_id(spec.fn.id)
        return spec.fn.id in self.named or (current is not None and not spec.runs_like(current.spec))

    async def _check(self, spec: FunctionSpec) -> None:
        self._checked[spec.fn.id], current = spec, self._registry.by_id(spec.fn.id)
        is_named, is_warm = spec.fn.id in self.named, bool(current and current.pool.members)
        extra = about(spec.label, revision=spec.revision)
        await self._wake_dependencies(spec)
        async with self._room:
            began = trio.current_time()
            try:
                candidate = await self._start(spec, replacing=is_warm)
            except CallError as error:
                if is_named or is_warm or not current or await self._loads(current.spec):
                    log.error("failed its check: %s", error, extra=extra)
                    self._failures.append(Failure(spec.label, str(error)))
                else:
                    log.warning("does not load with or without this change: %s", error, extra=extra)
                return
            log.info("passed its check in %.1f s", trio.current_time() - began, extra=extra)
            if is_named or is_warm:
                self._candidates[spec.fn.id] = candidate
            else:
                candidate.drop()

    async def _start(self, spec: FunctionSpec, *, replacing: bool) -> Candidate:
        candidate = self._runtime.candidate(spec, replacing=replacing)
        await self._nursery.start(candidate.run)
        return candidate

    async def _loads(self, spec: FunctionSpec) -> bool:
        try:
            (await self._start(spec, replacing=False)).drop()
        except CallError:
            return False
        return True

    async def _wake_dependencies(self, spec: FunctionSpec) -> None:
        """It may call them while it loads. If they do not come, it is checked without them."""
        registry = self._registry
        found = (
            registry.by_name(f"{name}.{spec.app.name}") or registry.by_name(name)
            for name in spec.slimfaas.depends_on
        )
        needed = [
            (each, provisioner) for each in found if each and (provisioner := registry.provisioner_of(each))
        ]
        for function, _ in needed:
            function.pool.touch()
        with trio.move_on_after(self._start_timeout):
            while not all(each.pool.members or provisioner.failure for each, provisioner in needed):  # noqa: ASYNC110
                await trio.sleep(_DEPENDENCY_POLL)

    def _follow(self, changed: Sequence[Function], removed: Sequence[Function]) -> None:
        for function in changed:
            candidate, provisioner = (
                self._candidates.get(function.spec.fn.id),
                self._registry.provisioner_of(function),
            )
            if candidate and provisioner and function.spec.runs_like(candidate.spec):
                candidate.hand_over(provisioner)
                function.pool.touch()  # or the scaler would stop it as one too many
