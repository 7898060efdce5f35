"""The agent's output."""

import io
import logging
import re
import threading

import pytest

from agent.log import BackgroundWriter, about, announce, log, logging_to, printable


@pytest.fixture
def logged(tmp_path):
    """Runs an action with logging on, and returns the lines, their times replaced by T."""

    def run(action, level="info"):
        with (tmp_path / "log").open("w") as file, logging_to(file.fileno(), level):
            action()
        text = (tmp_path / "log").read_text(encoding="utf-8")
        return re.sub(r"(?m)^\d\d:\d\d:\d\d", "T", text).splitlines()

    level = log.level
    yield run
    log.setLevel(level)


LINES = ["T detail", "T [f] Köln", "T warning: [f ID] 100%", "T error: failed", "listening"]


@pytest.mark.parametrize(("level", "first"), [("debug", 0), ("info", 1), ("warning", 2), ("error", 3)])
def test_each_kind_of_line_at_each_level(logged, level, first):
    def action():
        log.debug("detail")
        log.info("Köln", extra=about("f"))
        log.warning("%s", "100%", extra=about("f", "ID"))
        log.error("failed")
        announce("listening")

    assert logged(action, level) == LINES[first:]


def test_no_text_can_start_a_line_of_its_own(logged):
    lines = logged(lambda: log.error("a\nb", exc_info=ValueError("c\nd\x1b")))
    assert lines == ["T error: a\\nb", "    ValueError: c", "    d\\x1b"]


def test_only_what_could_steer_a_terminal_is_escaped():
    assert printable("\r\x00\x1b[2J\x9b\u2028\udcff") == r"\r\x00\x1b[2J\x9b\u2028\udcff"
    assert printable("a\tb\\n é 🏰") == "a\tb\\n é 🏰"


class StuckStream(io.StringIO):
    def __init__(self):
        super().__init__()
        self.stuck, self.freed, self.moved_on = threading.Event(), threading.Event(), threading.Event()

    def write(self, text):
        if self.stuck.is_set():
            self.moved_on.set()
        self.stuck.set()
        self.freed.wait()
        return super().write(text)


def test_a_stuck_reader_stalls_nobody_and_is_told_what_it_missed(monkeypatch):
    def emit(*messages):
        for message in messages:
            writer.emit(logging.makeLogRecord({"msg": message}))

    monkeypatch.setattr("agent.log._BACKLOG_CHARACTERS", 6)
    writer = BackgroundWriter(stream := StuckStream())
    emit("first")
    stream.stuck.wait()
    emit("kept", "lost", "lost")
    stream.freed.set()
    stream.moved_on.wait()  # the first line no longer counts as backlog
    emit("last")
    writer.close()
    assert stream.getvalue() == "first\nkept\n(2 lines were dropped: the output was not read in time)\nlast\n"
