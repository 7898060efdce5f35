import os
import sys

import pytest

from fdk.launcher.process import function_of
from fdk.server.loader import LoadError, load

ONE = "import fdk\n@fdk.function\ndef one(request): return 1\n"
TWO = "import fdk\n@fdk.function\ndef two(request): return 2\n"
OFFICIAL = "def handler(ctx, data=None): return 3\n"
WRAPPED = f"""{ONE}
import functools
one = functools.wraps(one)(lambda request: 1)
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(source, name="func.py"):
        (tmp_path / name).write_text(source)
        return str(tmp_path / name)

    monkeypatch.setattr(sys, "path", list(sys.path))
    yield write
    for name in ("func", "sibling", "function_json"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("source", "name", "chosen"),
    [
        (ONE, None, "one"),
        (WRAPPED, None, "one"),
        (ONE + "alias = one", None, "one"),
        (ONE + "from unittest.mock import Mock\nanything = Mock()", None, "one"),
        (ONE + TWO, "two", "two"),
        (OFFICIAL + "import fdk\nmain = fdk.wsgi(print)", None, "serve_app"),
        (OFFICIAL + "import fdk\nmain = fdk.asgi(print)", None, "serve_app"),
        (OFFICIAL, None, "handler"),
        (ONE + "from sibling import two", None, "one"),
        (OFFICIAL + "from sibling import two", None, "handler"),
        ("from sibling import two", None, "two"),
    ],
)
def test_the_handler_is_found(write, source, name, chosen):
    write(TWO, "sibling.py")
    assert load(write(source), name).__name__ == chosen


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("", None, "func.py has no handler; mark a function with @fdk.function"),
        (ONE + TWO, None, r"several functions \(one, two\); name one"),
        (ONE, "uno", "no handler named 'uno'; its functions are: one"),
        ("handler = 3", None, "must be callable"),
        ("app = print", None, r"add `main = fdk.asgi\(app\)`"),
        ("def handler(request): pass", None, "it needs @fdk.function"),
    ],
)
def test_a_missing_handler_is_explained(write, source, name, message):
    with pytest.raises(LoadError, match=message):
        function_of(load(write(source), name))


def test_a_file_named_after_a_standard_module_does_not_replace_it(write):
    path = write("import json\ndef handler(ctx, data): return json.dumps(1)", "json.py")
    assert load(path)(None, None) == "1"


def test_an_edit_is_seen_even_with_the_same_size_and_time(write, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    for source, expected in [(ONE, 1), (TWO, 2)]:
        path = write(source)
        os.utime(path, (0, 0))
        assert load(path)(None) == expected


@pytest.mark.parametrize(
    ("source", "summary"),
    [
        ("raise KeyError('secret')", "KeyError"),
        ("import not_installed", "ModuleNotFoundError for the module not_installed"),
        ("\nsecret(", "SyntaxError at func.py, line 2"),
    ],
)
def test_a_failed_import_is_summarised_without_its_text(write, source, summary):
    with pytest.raises((KeyError, ImportError, SyntaxError)) as raised:
        load(write(source))
    assert str(LoadError.summarising(raised.value)) == f"loading the function raised {summary}"
