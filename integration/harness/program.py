"""A program that keeps running, and whose output a test reads."""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

from integration.harness.waiting import PATIENCE, wait_until


def environment(extra):
    """Ours, less the developer's own slimfn settings. Only an engine that was named is ever used."""
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("SLIMFN_", "OTEL_"))
    }
    inherited["SLIMFN_SPEEDUPS"] = os.environ.get("SLIMFN_SPEEDUPS", "1")
    return {"DOCKER_HOST": "unix:///nonexistent/docker.sock", **inherited, **(extra or {})}


class Program:
    """It runs for the length of a `with` block, and is then sent SIGTERM."""

    def __init__(self, *command, env=None):
        # Not under pytest's folders, whose paths are too long for a socket.
        self._scratch = tempfile.TemporaryDirectory(prefix="sf")
        self.scratch = Path(self._scratch.name)
        self.command = command
        self._output_file = self.scratch / "output"
        self._environment = environment(env)

    def __enter__(self):
        with self._output_file.open("wb") as output:
            self.process = subprocess.Popen(
                [str(word) for word in self.command],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,  # as a shell starts it
            )
        return self

    def __exit__(self, *_):
        try:
            self.process.terminate()
            self.wait_for_exit()
        finally:
            self.process.kill()
            print(self.output[-20_000:])  # pytest shows it if the test failed
            self._scratch.cleanup()

    @property
    def output(self):
        """All that it has written so far, to stdout and stderr."""
        return self._output_file.read_text(errors="replace")

    def lines(self, *fragments):
        """The complete lines of output that hold every fragment."""
        complete = self.output.split("\n")[:-1]
        return [line for line in complete if all(fragment in line for fragment in fragments)]

    def wait_for_line(self, *fragments):
        def found():
            ended = self.process.poll() is not None
            lines = self.lines(*fragments)
            assert lines or not ended, f"it ended without printing {fragments}:\n{self.output}"
            return lines

        return wait_until(found, f"a line with {fragments}")[0]

    def wait_for_lines(self, count, *fragments):
        wait_until(lambda: len(self.lines(*fragments)) >= count, f"{count} lines with {fragments}")
        return self.lines(*fragments)

    def press_ctrl_c(self):
        """A terminal signals the whole foreground group, not just its leader."""
        os.killpg(self.process.pid, signal.SIGINT)

    def wait_for_exit(self):
        return self.process.wait(PATIENCE)
