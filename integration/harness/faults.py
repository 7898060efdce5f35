"""Harm that a test can do to an agent of its own."""

import os
import shutil
import signal
import sqlite3
import struct
import subprocess
import time
from contextlib import closing, contextmanager

from integration.harness.folders import PROGRAMS
from integration.harness.requirements import unavailable
from integration.harness.waiting import PATIENCE

YEAR = 365 * 24 * 60 * 60


class ShiftedClock:
    """The wall clock of an agent that is started with `env`."""

    def __init__(self, folder):
        self._file = folder / "clock"
        self._file.write_bytes(bytes(8))
        self.env = {"PYTHONPATH": str(PROGRAMS / "shifted_clock"), "CLOCK_SHIFT": str(self._file)}

    def shift(self, seconds):
        with self._file.open("r+b") as file:
            file.write(struct.pack("d", seconds))


@contextmanager
def frozen(program, at_least):
    """It stands still for the block, and for so many seconds."""
    program.process.send_signal(signal.SIGSTOP)
    until = time.monotonic() + at_least
    try:
        yield
        time.sleep(max(0, until - time.monotonic()))
    finally:
        program.process.send_signal(signal.SIGCONT)


@contextmanager
def small_disk(folder, megabytes):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if os.geteuid() or subprocess.run(mount).returncode:
        unavailable("mounting a small disk needs root on Linux")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def filled(disk):
    """A `small_disk` has no byte free when the block begins."""

    def resize(size):
        return (
            subprocess.run(["mount", "-o", f"remount,size={size}", disk], capture_output=True).returncode == 0
        )

    size = shutil.disk_usage(disk).total
    assert any(resize(shutil.disk_usage(disk).used) for _ in range(100))  # it refuses if more is used by then
    try:
        yield
    finally:
        assert resize(size)


def query(data_dir, sql, *parameters):
    """One statement on an agent's SQLite database, behind its back."""
    with closing(sqlite3.connect(data_dir / "slimfn.db", timeout=PATIENCE, isolation_level=None)) as database:
        return database.execute(sql, parameters).fetchall()
