"""The templates that functions share: one for each Python and virtualenv, with only the FDK loaded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import trio

from agent.builds import bundled_fdk
from agent.dispatch.call import CallError
from agent.observability.log import log
from agent.runtimes.output import Output
from agent.runtimes.process.children import Children
from agent.runtimes.process.forking import CannotFork, Template, open_template
from agent.settings import Limits

_MOST_TEMPLATES = 8  # each takes about 10 MB


@dataclass(eq=False)
class _Entry:
    template: Template | None = None  # for good, if it is unfit
    settled: trio.Event = field(default_factory=trio.Event)
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class SharedTemplates:
    def __init__(self, nursery: trio.Nursery, children: Children, limits: Limits) -> None:
        self._nursery = nursery
        self._children = children
        self._limits = limits
        self._entries: dict[Path, _Entry] = {}  # by interpreter, the least recently used first

    def warm_up(self, python: Path, environment: Mapping[str, str]) -> None:
        """Unless that would push another out."""
        if python not in self._entries and len(self._entries) < _MOST_TEMPLATES:
            self._start(python, environment)

    async def get(self, python: Path, environment: Mapping[str, str]) -> Template | None:
        """`environment` is the template's own, and must hold nothing of any function's."""
        if python not in self._entries and len(self._entries) >= _MOST_TEMPLATES:
            self.discard(next(iter(self._entries)))
        entry = self._entries.get(python) or self._start(python, environment)
        self._entries[python] = self._entries.pop(python)
        if not entry.settled.is_set():
            await entry.settled.wait()
        return entry.template

    def discard(self, python: Path) -> None:
        """Its replicas go on."""
        if entry := self._entries.pop(python, None):
            entry.scope.cancel()

    def _start(self, python: Path, environment: Mapping[str, str]) -> _Entry:
        entry = self._entries[python] = _Entry()
        self._nursery.start_soon(self._run, python, environment, entry)
        return entry

    async def _run(self, python: Path, environment: Mapping[str, str], entry: _Entry) -> None:
        command, output = (
            bundled_fdk.python_command(["fdk"], str(python)),
            Output("", self._limits.max_log_line),
        )
        try:
            with entry.scope:
                async with open_template(
                    self._children, command, Path("/"), environment, output, self._limits.start_timeout
                ) as entry.template:
                    entry.settled.set()
                    await entry.template.lost.wait()
                    if self._entries.get(python) is entry:  # the next start makes another
                        del self._entries[python]
        except (CannotFork, CallError) as error:
            log.info("replicas on %s are not forked, so they start more slowly: %s", python, error)
        finally:
            entry.template = None
            entry.settled.set()
