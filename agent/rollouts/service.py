"""A rollout: draft a change, check it on every agent, and only then store it, in one transaction."""

from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass

import trio

from agent.catalog.catalog import Catalog, Draft
from agent.catalog.registry import Registry
from agent.errors import StorageUnavailable
from agent.functions.model import Fn
from agent.rollouts.check import Check, Failure
from agent.rollouts.cleanup import Cleanup
from agent.runtimes.runtime import Runtime
from agent.settings import Limits
from agent.tasks import plain_nursery


class PeerCheck:
    """The other agents' part in one check. This one is for an agent that is alone."""

    async def run(self) -> list[Failure]:
        return []


# Takes the draft, and the ids of the functions that it is meant for. On leaving, the others catch up.
AskPeers = Callable[[Draft, Collection[str]], AbstractAsyncContextManager[PeerCheck]]


@dataclass(frozen=True)
class Outcome:
    stored: bool
    failures: list[Failure]


class Rollouts:
    def __init__(
        self,
        nursery: trio.Nursery,
        catalog: Catalog,
        registry: Registry,
        runtime: Runtime,
        cleanup: Cleanup,
        limits: Limits,
    ) -> None:
        self.ask_peers: AskPeers = _no_peers
        self._nursery = nursery
        self._catalog = catalog
        self._registry = registry
        self._runtime = runtime
        self._cleanup = cleanup
        self._limits = limits
        runtime.on_image_found = lambda fn: nursery.start_soon(self._pin_image, fn)

    async def roll_out(self, draft: Draft, token: str, *, check: bool) -> Outcome:
        if not check:
            await self._catalog.change(draft.plan, token)
            return Outcome(True, [])
        named = {record.id for record in draft.change.put if isinstance(record, Fn)}
        with self.checking(draft, named) as ours:
            async with self.ask_peers(draft, named) as theirs:
                failures = await _run_together(draft, ours, theirs)
                if failures and not self._only_adds(draft):
                    return Outcome(False, failures)
                await self._catalog.change(draft.plan, token, ours.confirm)
                ours.hand_over()
        return Outcome(True, failures)

    @contextmanager
    def checking(self, draft: Draft, named: Collection[str]) -> Iterator[Check]:
        check = Check(self._nursery, self._registry, self._runtime, named, self._limits.start_timeout)
        code = [record.code for record in draft.change.put if isinstance(record, Fn)]
        with self._cleanup.sparing(code), check.holding_candidates():
            yield check

    def _only_adds(self, draft: Draft) -> bool:
        """Then nothing that works can be harmed. Storing it lets its author go on to set its config."""
        pairs = [(spec, self._registry.by_id(spec.fn.id)) for spec in draft.specs]
        unharmed = all(
            not old or (new.revision == old.spec.revision and new.runs_like(old.spec)) for new, old in pairs
        )
        return unharmed and any(old is None for _, old in pairs)

    async def _pin_image(self, fn: Fn) -> None:
        with suppress(StorageUnavailable):  # it is tried again when the function is next prepared
            await self._catalog.pin_image(fn)


async def _run_together(draft: Draft, ours: Check, theirs: PeerCheck) -> list[Failure]:
    """One failure for each function, since all agents would mostly say the same."""
    elsewhere: list[Failure] = []

    async def ask() -> None:
        elsewhere.extend(await theirs.run())

    async with plain_nursery() as nursery:
        nursery.start_soon(ask)
        if here := await ours.run(draft.specs):
            nursery.cancel_scope.cancel()
    return list({failure.function: failure for failure in (*elsewhere, *here)}.values())


@asynccontextmanager
async def _no_peers(draft: Draft, named: Collection[str]) -> AsyncIterator[PeerCheck]:
    yield PeerCheck()
