"""The agent's output."""

import io
import json
import logging
import pty
import re
import threading
import warnings

import pytest

from agent.observability.log import (
    BackgroundWriter,
    JsonFormatter,
    about,
    announce,
    log,
    logging_to,
    printable,
)


@pytest.fixture
def logged(tmp_path):
    """Runs an action with logging on, and returns the lines, their times replaced by T."""

    def run(action, level="info", log_format="text"):
        with (tmp_path / "log").open("w") as file, logging_to(file.fileno(), level, log_format):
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
    assert printable("\u202eright to left") == r"\u202eright to left"
    assert printable("a\tb\\n é 🏰") == "a\tb\\n é 🏰"


def test_json_lines_hold_any_text_and_break_nowhere(logged):
    text = 'a"}\n{"level": "error"\r\x1b\x7f\x85\u2028é'

    def action():
        announce("listening")
        log.warning("%s", text, extra=about("f", "ID"))
        log.error("failed", exc_info=ValueError("c\nd"))

    lines = logged(action, log_format="json")
    assert all(line.isascii() and line.isprintable() for line in lines)
    records = [json.loads(line) for line in lines]
    assert all(re.fullmatch(r"[\d-]{10}T[\d:]{8}\.\d{3}Z", record.pop("time")) for record in records)
    assert records == [
        {"level": "info", "message": "listening"},
        {"level": "warning", "function": "f", "call_id": "ID", "message": text},
        {"level": "error", "message": "failed", "exception": "ValueError: c\nd"},
    ]


def test_json_holds_no_lone_surrogate():
    line = JsonFormatter().format(logging.makeLogRecord({"msg": "\udcff"}))
    assert json.loads(line)["message"] == "\\udcff"


@pytest.mark.filterwarnings("always")
def test_the_warnings_of_libraries_are_lines_like_ours(logged):
    def action():
        logging.getLogger("library").info("chatter")
        logging.getLogger("library").warning("a\nb")
        warnings.warn("old", stacklevel=1)

    first, second = logged(action)
    assert first == "T warning: a\\nb"
    assert "UserWarning: old" in second


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "\x1b[2mT\x1b[0m \x1b[31merror:\x1b[0m \x1b[36m[f]\x1b[0m \\x1b[31mred"),
        ({"NO_COLOR": "1"}, "T error: [f] \\x1b[31mred"),
        ({"TERM": "dumb"}, "T error: [f] \\x1b[31mred"),
    ],
)
def test_a_terminal_gets_colour_from_us_alone(logged, monkeypatch, variables, expected):
    for name, value in ({"NO_COLOR": "", "TERM": "xterm"} | variables).items():
        monkeypatch.setenv(name, value)
    screen, terminal = pty.openpty()
    with open(screen) as shown, open(terminal, "w"):
        with logging_to(terminal, "info"):
            log.error("\x1b[31mred", extra=about("f"))
        assert re.sub(r"\d\d:\d\d:\d\d", "T", shown.readline()) == expected + "\n"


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


@pytest.mark.parametrize("as_json", [False, True])
def test_a_stuck_reader_stalls_nobody_and_is_told_what_it_missed(monkeypatch, as_json):
    def emit(*messages):
        for message in messages:
            writer.emit(logging.makeLogRecord({"msg": message}))

    writer = BackgroundWriter(stream := StuckStream())
    writer.setFormatter(JsonFormatter() if as_json else None)
    one_line = len(writer.format(logging.makeLogRecord({"msg": "first"}))) + 1
    monkeypatch.setattr("agent.observability.log._BACKLOG_CHARACTERS", one_line)
    emit("first")
    stream.stuck.wait()
    emit("kept", "lost", "lost")
    stream.freed.set()
    stream.moved_on.wait()  # the first line no longer counts as backlog
    emit("last")
    writer.close()
    lines = [json.loads(line)["message"] if as_json else line for line in stream.getvalue().splitlines()]
    assert lines == ["first", "kept", "(2 lines were dropped: the output was not read in time)", "last"]
