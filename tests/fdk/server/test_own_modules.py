"""The modules beside a function: relative imports, and bytecode. Each load is in a fresh interpreter."""

import os
import py_compile
import subprocess
import sys

import pytest

LOAD = "import sys; from fdk.server import loader; print(loader.import_file(sys.argv[1]).result)"
SECOND = 10**9
NOON = 1_700_000_000 * SECOND


@pytest.fixture
def load(tmp_path):
    def load(files, main="func.py", **env):
        for name, source in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(source)
        command = [sys.executable, "-P", "-W", "error", "-c", LOAD, str(tmp_path / main)]
        done = subprocess.run(command, capture_output=True, text=True, env=env)
        return (done.stdout + done.stderr).splitlines()[-1]

    return load


@pytest.mark.parametrize(
    "files",
    [
        {"func.py": "from . import helper as found"},
        {"func.py": "from.helper import itself as found"},
        {"func.py": "from .helper import *\nfound = itself"},
        {"func.py": "def later():\n from . import helper\n return helper\nfound = later()"},
        {"func.py": "from other import found", "other.py": "from . import helper as found"},
        {"func.py": "from .pkg import found", "pkg/__init__.py": "from .. import helper as found"},
        {"func.py": "from .a.b.c import found", "a/b/c.py": "from ...helper import itself as found"},
        {
            "func.py": "from .a import b\nfound = b.c.found",
            "a/b.py": "from . import c",
            "a/c.py": "from .. import helper as found",
        },
        {"func.py": "from . import found", "__init__.py": "from . import helper as found"},
        {"func.py": "from . import *", "__init__.py": "from . import helper as found"},
        {
            "func.py": "from . import a\nfound = a.b.found",
            "a.py": "from . import b",
            "b.py": "from . import a, func, helper as found",
        },
        {"func.py": "from .types import found", "types.py": "from . import helper as found"},
        {"func.py": "from .os.a import found", "os/a.py": "from .. import helper as found"},
        {
            "func.py": "from .os import found",
            "os/__init__.py": "from .a import found",
            "os/a.py": "from .. import helper as found",
        },
    ],
)
def test_a_relative_import_gives_the_same_module_as_a_plain_one(load, files):
    check = "\nimport helper\nresult = found is helper, helper.__name__, __name__"
    helper = "import sys\nitself = sys.modules[__name__]"
    assert load({**files, "func.py": files["func.py"] + check, "helper.py": helper}) == (
        "(True, 'helper', 'func')"
    )


def test_pickles_keep_the_plain_names(load):
    code = "import pickle\nfrom .helper import Item\nresult = pickle.loads(b'chelper\\nItem\\n.') is Item"
    assert load({"func.py": code, "helper.py": "class Item: pass"}) == "True"


def test_a_function_named_after_a_standard_module_can_use_both(load):
    code = "import json\nfrom . import helper\nresult = json.dumps(helper.own.__name__)"
    files = {"json.py": code, "helper.py": "from . import json as own"}
    assert load(files, "json.py") == '"function_json"'


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ({"func.py": "from . import os"}, "ModuleNotFoundError: No module named 'os' in "),
        ({"func.py": "from .absent import a"}, "ModuleNotFoundError: No module named 'absent' in "),
        ({"func.py": "from . import a", "__init__.py": ""}, "ImportError: cannot import name 'a'"),
        ({"func.py": "from .. import a"}, "ImportError: attempted relative import"),
        ({"func.py": "from . import types", "types.py": "1 / 0"}, "ZeroDivisionError"),
    ],
)
def test_a_relative_import_that_cannot_work_says_why(load, files, error):
    assert load(files).startswith(error)


def test_other_functions_keep_pythons_own_import(load):
    files = {
        "func.py": "import pkg\nresult = __import__",
        "pkg/__init__.py": "from . import a",
        "pkg/a.py": "",
    }
    assert load(files) == "<built-in function __import__>"


def save(path, word, at):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"result = {word!r}")
    os.utime(path, ns=(at, at))


@pytest.mark.parametrize("on_path", [False, True])
@pytest.mark.parametrize("module", ["helper", "pkg.helper"])
def test_an_edit_with_the_same_size_and_date_is_seen(load, tmp_path, module, on_path):
    env = {"PYTHONPATH": str(tmp_path)} if on_path else {}
    for word in ("first", "other", "third"):
        save(tmp_path / f"{module.replace('.', '/')}.py", word, NOON)
        assert load({"func.py": f"from {module} import result"}, **env) == word


def compile_elsewhere(path, at):
    cached = py_compile.compile(path, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    os.utime(cached, ns=(at, at))


def test_so_is_one_just_after_another_program_compiled_the_module(load, tmp_path):
    save(tmp_path / "helper.py", "first", NOON)
    compile_elsewhere(tmp_path / "helper.py", NOON + SECOND // 4)
    save(tmp_path / "helper.py", "other", NOON + SECOND // 2)
    assert load({"func.py": "from helper import result"}) == "other"


COUNT_COMPILES = """
import sys
result = []
sys.addaudithook(lambda event, args: event == "compile" and "helper" in str(args[1]) and result.append(1))
import helper
result = len(result)
"""


def test_an_unchanged_module_is_compiled_once(load, tmp_path):
    save(tmp_path / "helper.py", "first", NOON)
    assert [load({"func.py": COUNT_COMPILES}) for _ in range(2)] == ["1", "0"]


@pytest.mark.parametrize("seconds_later", [0, 5, -5])
def test_bytecode_from_a_build_is_used(load, tmp_path, seconds_later):
    save(tmp_path / "helper.py", "first", NOON)
    compile_elsewhere(tmp_path / "helper.py", NOON + seconds_later * SECOND)
    assert load({"func.py": COUNT_COMPILES}) == "0"


def test_packages_installed_below_the_folder_keep_the_usual_loader(load, tmp_path):
    code = "import tiny, colorsys\nresult = {type(m.__loader__).__name__ for m in (tiny, colorsys)}"
    files = {"func.py": code, ".venv/site-packages/tiny.py": ""}
    assert load(files, PYTHONPATH=str(tmp_path / ".venv/site-packages")) == "{'SourceFileLoader'}"
