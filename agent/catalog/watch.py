"""Reloading the functions under the served paths when their files change."""

from collections.abc import Callable, Collection, Sequence
from contextlib import aclosing
from dataclasses import replace
from pathlib import Path

import msgspec
import trio

from agent.catalog.file_changes import Edits, concerns, is_code, shared_places
from agent.errors import UserError
from agent.functions.discovery import discover
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.tasks import plain_nursery

_PAUSE_AFTER_ERROR = 0.2
# The first timeout tells us that the watcher is in place.
_OPTIONS = {"debounce": 400, "rust_timeout": 200, "yield_on_timeout": True, "ignore_permission_denied": True}


async def watch(
    paths: Sequence[Path],
    specs: list[FunctionSpec],
    edits: Edits,
    offer: Callable[[list[FunctionSpec]], None],
    wake: Callable[[str], None],
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Call `offer` with the new specs after each edit. While a file is broken, the old ones stay.

    A function whose code has changed is woken by its id, so that code which does not load shows at once.
    """
    unapplied: set[Path] = set()

    async def reload(changed: set[Path]) -> None:
        nonlocal specs
        if not (changed := await trio.to_thread.run_sync(edits.among, changed, specs)):
            return
        unapplied.update(changed)
        try:
            found = await trio.to_thread.run_sync(discover, paths, edits.max_file_size, log.warning)
            revised = await trio.to_thread.run_sync(_revise, specs, found, unapplied)
            await follow_new_places(revised, changed)
            offer(revised)
        except UserError as error:
            log.error("not reloaded: %s", error)
            return
        for spec in revised:
            if spec not in specs:
                log.info("reloaded", extra=about(spec.label))
                if any(map(is_code, unapplied)):  # else a program that writes a file might restart for ever
                    wake(spec.fn.id)
        specs = revised
        unapplied.clear()

    async def follow(folders: list[Path], recursive: bool, task_status: trio.TaskStatus[None]) -> None:
        """Until none of its folders is its own any longer."""
        from watchfiles import awatch  # slow to import, and only --watch needs it

        started, own = False, object()
        followed.update({(folder, recursive): own for folder in folders})
        while folders := [each for each in folders if followed[each, recursive] is own]:
            try:
                async with aclosing(awatch(*folders, recursive=recursive, **_OPTIONS)) as batches:  # type: ignore[arg-type]
                    async for changes in batches:
                        if not started:
                            started = True
                            task_status.started()
                        if changes:
                            async with reloading:
                                await reload({Path(path) for _, path in changes})
                        if any(followed[each, recursive] is not own for each in folders):
                            break
                    else:
                        return
            except* (OSError, RuntimeError) as errors:  # as for a name that is not UTF-8
                log.warning("--watch may have missed a change: %s", errors.exceptions[0])
                await trio.sleep(_PAUSE_AFTER_ERROR)
                folders = await trio.to_thread.run_sync(_existing, folders) if started else []
        if not started:
            task_status.started()

    async def follow_new_places(latest: list[FunctionSpec], changed: Collection[Path] = ()) -> None:
        """A folder that has been made again is a new place too."""
        trees, lone = await trio.to_thread.run_sync(_places, paths, latest)
        for folders, recursive in (trees, True), (lone, False):
            if new := [each for each in folders if (each, recursive) not in followed or each in changed]:
                await nursery.start(follow, new, recursive)

    reloading, followed = trio.Lock(), dict[tuple[Path, bool], object]()  # each with the task that has it
    async with plain_nursery() as nursery:
        if paths:
            await trio.to_thread.run_sync(edits.forget_writes)
            await follow_new_places(specs)
        task_status.started()


def _places(paths: Sequence[Path], specs: list[FunctionSpec]) -> tuple[set[Path], set[Path]]:
    """The folders to watch with all below them, and those that may hold anything beside a file of ours."""
    files = [path for path in paths if path.suffix == ".py" and path.name != "func.py" and path.is_file()]
    trees = {(path if path.is_dir() else path.parent).resolve() for path in paths if path not in files}
    lone = {path.absolute().parent.resolve() for path in files}
    for source in filter(None, (spec.source for spec in specs)):
        lone |= {source.app_folder} if source.app_folder else set()
        for path in shared_places(source):
            lone |= set(_existing([path.parent]))
            trees |= set(_existing([path]))
    trees = {tree for tree in trees if trees.isdisjoint(tree.parents)}
    return trees, {folder for folder in lone if trees.isdisjoint((folder, *folder.parents))}


def _existing(folders: list[Path]) -> list[Path]:
    return [folder for folder in folders if folder.is_dir()]


def _revise(old: list[FunctionSpec], new: list[FunctionSpec], changed: set[Path]) -> list[FunctionSpec]:
    counts = {spec.fn.id: spec.source.reloads for spec in old if spec.source}
    revised = []
    for spec in new:
        if source := spec.source:
            reloads = counts.get(spec.fn.id, 0) + concerns(changed, spec)
            spec = replace(spec, source=msgspec.structs.replace(source, reloads=reloads))
        revised.append(spec)
    return revised
