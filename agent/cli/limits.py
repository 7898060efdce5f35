"""The command-line options for the agent's limits, such as --max-body."""

from collections.abc import Callable

import click

from agent.cli.options import F, option, together
from agent.settings import Limits

LIMITS = {
    "max_body": ("BYTES", "Largest request body."),
    "max_head": ("BYTES", "Largest request line and headers."),
    "max_log_line": ("BYTES", "Longer lines of a function's output are cut."),
    "max_log_history": ("BYTES", "Memory for the lines that `slimfn logs` shows."),
    "max_config_file": ("BYTES", "Largest func.yaml, app.yaml or requirements.txt."),
    "max_waiting": ("N", "Calls that may wait for each function."),
    "max_connections": ("N", "Connections that may be open."),
    "max_message": ("BYTES", "Largest WebSocket message from a worker."),
    "max_spool": ("BYTES", "Disk for bodies that wait for a slow caller."),
    "max_queue": ("BYTES", "Disk for unfinished calls and dead letters."),
    "max_result": ("BYTES", "Largest result that is kept for an async call."),
    "max_results": ("BYTES", "Disk for calls that succeeded, and their results."),
    "result_ttl": ("SECONDS", "How long those are kept."),
    "cron_catch_up": ("SECONDS", "How far back missed cron occurrences all run."),
    "client_timeout": ("SECONDS", "How long a caller may stall or stay idle."),
    "register_timeout": ("SECONDS", "How long a worker may take to register."),
    "worker_timeout": ("SECONDS", "How long a worker may leave pings unanswered."),
    "start_timeout": ("SECONDS", "How long a function may take to load."),
    "prepare_timeout": ("SECONDS", "How long a pull, build or install may take."),
    "drain_timeout": ("SECONDS", "How long running calls may take at shutdown."),
}


def limit_options(*names: str) -> Callable[[F], F]:
    return together(*map(_limit_option, names))


def _limit_option(name: str) -> Callable[[F], F]:
    unit, text = LIMITS[name]
    kind = click.FloatRange(min=0) if unit == "SECONDS" else click.IntRange(min=1)
    return option(
        "--" + name.replace("_", "-"), type=kind, default=getattr(Limits, name), metavar=unit, help=text
    )
