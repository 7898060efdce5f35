"""Function folders for an agent to serve."""

import secrets
import sys
import textwrap
from pathlib import Path

import yaml

REPOSITORY = Path(__file__).parents[2]
EXAMPLES = REPOSITORY / "examples"
PROGRAMS = REPOSITORY / "integration" / "programs"

PROBE = (PROGRAMS / "probe.py").read_text()
RAW_SERVER = (PROGRAMS / "raw_server.py").read_text()
WEB_SERVER = (PROGRAMS / "web_server.py").read_text()


def write_function(folder, code=PROBE, *, files=None, **func_yaml):
    """Write `code` as func.py (unless None), any other files, and the keywords as func.yaml."""
    contents = {name: textwrap.dedent(text) for name, text in (files or {}).items()}
    if code is not None:
        contents["func.py"] = textwrap.dedent(code)
    if func_yaml:
        contents["func.yaml"] = yaml.safe_dump(func_yaml)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def slimfaas(**settings):
    """Annotations, from their names less the prefix."""
    return {f"SlimFaas/{name}": value for name, value in settings.items()}


def write_raw_server(folder, way="plain", **func_yaml):
    """A function that is programs/raw_server.py, opening its socket in the given way."""
    command = [sys.executable, "server.py", way]
    return write_function(folder, None, files={"server.py": RAW_SERVER}, command=command, **func_yaml)


def unique(name):
    """A name for something on the engine, which other test runs may be using too."""
    return f"{name}-{secrets.token_hex(4)}"
