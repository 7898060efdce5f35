"""`slimfn init`."""

import json
import re
import shlex
from pathlib import Path

import click

from agent.cli.output import say
from agent.errors import UserError

_FUNC_PY = """\
import fdk


@fdk.function
def hello(request: fdk.Request) -> dict:
    name = request.query.get("name") or request.text.strip() or "world"
    return {"hello": name}
"""

_TEST_PY = '''\
"""Run with `python -m unittest`, or with pytest."""

import unittest

import fdk.testing
from func import hello


class HelloTest(unittest.TestCase):
    def test_greets_the_world(self):
        self.assertEqual(fdk.testing.call(hello).json(), {"hello": "world"})

    def test_greets_by_name(self):
        self.assertEqual(fdk.testing.call(hello, "/?name=Ada").json(), {"hello": "Ada"})
'''

_FUNC_YAML = """\
name: {name}
# memory: 128        # MB
# timeout: 30        # seconds
# max_replicas: 16
# config:            # environment variables, also in request.config
#   GREETING: hello
# triggers:          # more URLs: /t/<app>/<source>
#   - source: /greetings/{{name}}
"""


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def init(folder: Path) -> None:
    """Write a new function, with a test, in FOLDER.

    \b
    Examples:
      slimfn init hello
      slimfn init           # in this folder
    """
    from agent.functions.yaml_document import find_document

    name = re.sub("[^A-Za-z0-9_-]+", "-", folder.resolve().name).strip("-") or "function"
    quoted = name if re.fullmatch("[a-z][a-z0-9_-]*", name) and name != "null" else json.dumps(name)
    files = {"func.py": _FUNC_PY, "func.yaml": _FUNC_YAML.format(name=quoted), "test_func.py": _TEST_PY}
    try:
        taken = (path for file in files if (path := folder / file).exists() or path.is_symlink())
        if existing := next(taken, None) or find_document(folder, "func"):
            raise UserError(f"{existing} exists already, so nothing was written. Name a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            (folder / file).write_text(text)
    except OSError as error:
        raise UserError(f"cannot write {error.filename}: {error.strerror}") from error
    shown = shlex.quote(str(folder))
    say(f"Wrote {', '.join(files)} in {folder}. Next:")
    say(f"  slimfn serve {shown} --watch    to run it while you edit")
    say(f"  slimfn deploy {shown}           to give it to a running agent")
