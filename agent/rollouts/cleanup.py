"""Removing the uploads, virtualenvs and images that no kept revision uses, once no replica runs them."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote, unquote

import trio

from agent.builds.images import short_id
from agent.catalog.catalog import Catalog
from agent.errors import UserError
from agent.observability.log import log
from agent.runtimes.local import LocalReplicas
from agent.runtimes.runtime import Runtime
from agent.storage.removal_marks import RemovalMarks
from agent.storage.uploads import Uploads
from agent.tasks import Alarm

# What a failed deploy has installed or built will soon be wanted again, by its mended version.
_AFTER_FAILED_DEPLOY = 60 * 60
_INTERVAL = 10 * 60
_WHILE_IN_USE = 1


class Cleanup:
    def __init__(
        self, catalog: Catalog, uploads: Uploads, runtime: Runtime, replicas: LocalReplicas, image_marks: Path
    ) -> None:
        self._catalog = catalog
        self._uploads = uploads
        self._runtime = runtime
        self._replicas = replicas
        self._images = RemovalMarks(image_marks)
        self._spared: Counter[str] = Counter()
        self._unmarked: dict[str, float] = {}  # and the delay for each
        self._alarm = Alarm()
        catalog.on_unused = self._release

    @contextmanager
    def sparing(self, code: list[str]) -> Iterator[None]:
        """These uploads and images stay during the block. Afterwards they go, unless a revision uses them."""
        self._spared.update(code)
        try:
            yield
        finally:
            self._spared -= Counter(code)
            self._release(code, _AFTER_FAILED_DEPLOY)

    async def run(self) -> NoReturn:
        await trio.to_thread.run_sync(self._images.load)
        next_sweep = trio.current_time()
        try:
            while True:
                await self._mark()
                try:
                    if await self._remove_due() or trio.current_time() >= next_sweep:
                        next_sweep = trio.current_time() + _INTERVAL
                        await self._replicas.processes.installs.environments.remove_unused()
                except OSError as error:
                    log.warning("cannot remove what is no longer used: %s", error)
                self._alarm.ring_by(trio.current_time() + _INTERVAL)
                await self._alarm.wait()
        finally:
            with trio.CancelScope(shield=True):
                await self._mark()

    def _release(self, code: list[str], delay: float = 0) -> None:
        if unused := [each for each in code if not self._catalog.uses(each)]:
            self._unmarked |= dict.fromkeys(unused, delay)
            self._alarm.ring()

    async def _mark(self) -> None:
        while self._unmarked:
            code, delay = self._unmarked.popitem()
            with trio.CancelScope(shield=True):
                if self._uploads.folder_of(code):
                    await trio.to_thread.run_sync(self._uploads.release, code, delay)
                elif "sha256:" in code:  # what we built, we know by its id
                    await trio.to_thread.run_sync(self._images.add, quote(code, safe=""), delay)

    async def _remove_due(self) -> bool:
        """Whether an upload went."""
        removed = False
        for upload in filter(self._may_go, self._uploads.due()):
            await trio.to_thread.run_sync(self._uploads.remove, upload)
            removed = True
            if folder := self._uploads.folder_of(upload):
                with suppress(UserError):
                    await self._replicas.containers.remove_images_of_upload(folder)
        with suppress(UserError):  # the engine is away, so the marks stay
            for mark in self._images.due():
                if self._catalog.uses(image := unquote(mark)) or (
                    self._may_go(image) and await self._runtime.remove_deployed_image(short_id(image))
                ):
                    await trio.to_thread.run_sync(self._images.discard, mark)
        return removed

    def _may_go(self, code: str) -> bool:
        if is_running := bool(self._replicas.running[code] or self._spared[code]):
            self._alarm.ring_by(trio.current_time() + _WHILE_IN_USE)
        return not (is_running or self._catalog.uses(code))
