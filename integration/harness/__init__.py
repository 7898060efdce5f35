"""What the black-box suites share. Nothing here imports the code under test."""

from integration.harness.agent import SLIMFN, Agent, bearer, run_slimfn
from integration.harness.engine import Engine
from integration.harness.folders import (
    EXAMPLES,
    PROBE,
    RAW_SERVER,
    REPOSITORY,
    WEB_SERVER,
    slimfaas,
    unique,
    write_function,
    write_raw_server,
)
from integration.harness.program import Program
from integration.harness.raw_http import RawConnection
from integration.harness.requirements import require_command, unavailable
from integration.harness.waiting import free_port, is_listening, is_running, wait_until
from integration.harness.workers import worker

__all__ = [
    "EXAMPLES",
    "PROBE",
    "RAW_SERVER",
    "REPOSITORY",
    "SLIMFN",
    "WEB_SERVER",
    "Agent",
    "Engine",
    "Program",
    "RawConnection",
    "bearer",
    "free_port",
    "is_listening",
    "is_running",
    "require_command",
    "run_slimfn",
    "slimfaas",
    "unavailable",
    "unique",
    "wait_until",
    "worker",
    "write_function",
    "write_raw_server",
]
