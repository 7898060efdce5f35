"""Setting up logging and tracing for a long-running command."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from agent.errors import UserError
from agent.observability import access_log
from agent.observability.log import log, logging_to
from agent.observability.traces.export import exporting_spans


@contextmanager
def reporting(service: str, log_level: str, log_format: str, *, log_calls: bool = False) -> Iterator[None]:
    with logging_to(sys.stdout.fileno(), log_level, log_format):
        try:
            with exporting_spans(service), access_log.writing(log_calls or log_level == "debug"):
                yield
        except Exception as error:
            if log_format != "json":
                raise
            # Left to click or to Python, the line that matters most would be the one that is not JSON.
            log.error("%s", error, exc_info=not isinstance(error, UserError))
            raise SystemExit(1) from error
