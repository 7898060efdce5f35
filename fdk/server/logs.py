"""Root logging for a served function.

Importing `logging` takes a tenth of a cold start, and many functions only print. So the root logger
is set up when something first imports that module.
"""

from __future__ import annotations

import os
import sys

from fdk.api import current
from fdk.server.on_import import when_imported
from fdk.server.tracebacks import users_frames

_YES = ("1", "t", "true", "y", "yes", "yeah", "yup", "certainly", "uh-huh")  # the official package's list


class State:
    sole_call_id: str | None = None  # with one call at a time, every thread belongs to it
    lines_are_tagged = False
    is_official = False
    is_set_up = False

    @property
    def call_id(self) -> str | None:
        return call.id if (call := current.call.get()) else self.sole_call_id

    @call_id.setter
    def call_id(self, value: str | None) -> None:
        if call := current.call.get():
            call.id = value
        else:
            self.sole_call_id = value


class _UnchosenLevel(int):
    """A level that can be told from the same one set by the function."""


state = State()


def set_up(*, lines_are_tagged: bool) -> None:
    state.lines_are_tagged = lines_are_tagged
    if not state.is_set_up:  # a template may have done it
        state.is_set_up = True
        when_imported("logging", _configure)


def use_official_style() -> None:
    """Show DEBUG records, as the official package does, unless the function chose a level as it loaded."""
    state.is_official = True
    if (logging := sys.modules.get("logging")) and isinstance(logging.root.level, _UnchosenLevel):
        logging.root.setLevel(logging.DEBUG)


def report_failure(error: BaseException) -> None:
    import logging

    logging.getLogger("fn").error("the call failed", exc_info=(type(error), error, users_frames(error)))


def report_load_failure(error: BaseException) -> None:
    # Not through `logging`, which the function may have left half configured.
    frames = users_frames(error)
    sys.__excepthook__(type(error), error.with_traceback(frames), frames)


def _configure() -> None:
    import logging

    class Formatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            record.fn_request_id = state.call_id
            text = super().format(record)
            if state.lines_are_tagged:
                return text
            if state.is_official and record.name == "fn":
                text = text.replace("\n", "\\n")  # one record a line, as Fn's log collectors expect
            return f"{state.call_id} - {text}" if state.call_id or state.is_official else text

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter("%(name)s - %(levelname)s - %(message)s"))
    logging.root.addHandler(handler)
    logging.root.setLevel(logging.DEBUG if state.is_official else _UnchosenLevel(logging.INFO))
    logging.getLogger("asyncio").setLevel(logging.WARNING)
    logging.getLogger("fdk").setLevel(
        logging.DEBUG if os.environ.get("FDK_DEBUG") in _YES else logging.WARNING
    )
