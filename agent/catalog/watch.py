"""Reloading the functions under the served paths when their files change."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
import trio

from agent.errors import UserError
from agent.functions.discovery import discover
from agent.functions.model import Source
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.tasks import plain_nursery

# A reload is logged, so a log that is kept in a function's folder would cause reloads without end.
_LOGS = (".log", "/nohup.out")


async def watch(
    paths: Sequence[Path],
    specs: list[FunctionSpec],
    max_file_size: int,
    offer: Callable[[list[FunctionSpec]], None],
    wake: Callable[[str], None],
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Call `offer` with the new specs after each change. While a file is broken, the old ones stay.

    Each function that has changed is woken by its id, so that code which does not load shows at once.
    """
    if not paths:
        task_status.started()
        return
    unapplied: set[Path] = set()

    async def reload(changed: set[Path]) -> None:
        nonlocal specs
        unapplied.update(changed)
        try:
            found = await trio.to_thread.run_sync(discover, paths, max_file_size, log.warning)
            offer(revised := _revise(specs, found, unapplied))
        except UserError as error:
            log.error("not reloaded: %s", error)
            return
        for spec in revised:
            if spec not in specs:
                log.info("reloaded", extra=about(spec.label))
                wake(spec.fn.id)
        specs = revised
        unapplied.clear()

    async def follow(folders: list[Path], recursive: bool, task_status: trio.TaskStatus[None]) -> None:
        from watchfiles import awatch  # slow to import, and only --watch needs it

        # The first timeout tells us that the watcher is in place.
        options = {"debounce": 400, "rust_timeout": 200, "yield_on_timeout": True}
        started = False
        async for changes in awatch(*folders, recursive=recursive, ignore_permission_denied=True, **options):  # type: ignore[arg-type]
            if not started:
                started = True
                task_status.started()
            if changed := {Path(path) for _, path in changes if not path.endswith(_LOGS)}:
                async with reloading:
                    await reload(changed)

    reloading = trio.Lock()
    trees, lone_folders = await trio.to_thread.run_sync(_folders, paths)
    async with plain_nursery() as nursery:
        for folders, recursive in ((trees, True), (lone_folders, False)):
            if folders:
                await nursery.start(follow, folders, recursive)
        task_status.started()


def _folders(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those to watch with all below them, and those that only hold a lone file: they could be anything."""
    lone = [path for path in paths if path.suffix == ".py" and path.name != "func.py" and path.is_file()]
    trees = [path if path.is_dir() else path.parent for path in paths if path not in lone]
    return [tree.resolve() for tree in trees], [path.absolute().parent.resolve() for path in lone]


def _revise(old: list[FunctionSpec], new: list[FunctionSpec], changed: set[Path]) -> list[FunctionSpec]:
    counts = {spec.fn.id: spec.source.reloads for spec in old if spec.source}
    revised = []
    for spec in new:
        if source := spec.source:
            touched = any(path in spec.env_files or _belongs(path, source) for path in changed)
            reloads = counts.get(spec.fn.id, 0) + touched
            spec = replace(spec, source=msgspec.structs.replace(source, reloads=reloads))
        revised.append(spec)
    return revised


def _belongs(path: Path, source: Source) -> bool:
    if source.loose:
        return path.parent == source.folder and (path.suffix == ".py" or path.name == "requirements.txt")
    return source.folder in path.parents
