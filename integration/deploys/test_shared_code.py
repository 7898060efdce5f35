"""Code outside a function's own file or folder: what runs when served runs when deployed."""

import os
import shutil
import subprocess
import sys
from functools import partial

import pytest

from integration.harness import Agent, require_command, run_slimfn, unique, wait_until, write_function

CODE = "import fdk\nfrom lib import words\nmain = fdk.function(lambda request: words.WORD)"
LATE = "import fdk\n{}\n@fdk.function\ndef f(request):\n    from lib import words\n    return words.WORD"


def own_include(root, name):
    return write_function(root / name, CODE, include=["../lib"])


def apps_include(root, name):
    (root / "app.yaml").write_text("include: [lib]")
    return write_function(root / name, CODE)


def link(root, name):
    (write_function(root / name, CODE) / "lib").symlink_to("../lib")
    return root / name


def single_file(root, name):
    (root / f"{name}.py").write_text(LATE.format(""))
    return root / f"{name}.py"


WAYS = [own_include, apps_include, link, single_file]


@pytest.fixture(scope="module")
def agent(runtime):
    with Agent(*runtime) as agent:
        yield agent


@pytest.fixture
def root(tmp_path):
    return write_function(tmp_path, None, files={"lib/__init__.py": "", "lib/words.py": "WORD = 'first'"})


@pytest.mark.parametrize("way", WAYS)
def test_deployed(agent, root, way):
    agent.cli("deploy", way(root, name := unique("f")))
    (root / "lib" / "words.py").unlink()
    assert agent.call(name).text == "first"


@pytest.mark.parametrize("way", WAYS)
def test_served_and_watched(serve, root, way):
    agent = serve(way(root, "f"), "--watch")
    assert agent.call("f").text == "first"
    (root / "lib" / "words.py").write_text("WORD = 'other'")
    wait_until(lambda: agent.call("f").text == "other", "the edit")


def test_only_what_is_included_can_be_imported(serve, root):
    write_function(root / "other", None, files={"__init__.py": ""})
    assert (
        serve(write_function(root / "f", "import other\n" + CODE, include=["../lib"])).call("f").status_code
        == 502
    )


@pytest.mark.parametrize(
    ("before", "keys", "advice"),
    [
        ("import sys\nsys.path.append('..')", {}, "Add `include: [../lib]`"),
        ("", {"config": {"PYTHONPATH": ".."}}, "Add `include: [../lib]`"),
        ("", {"files": {"lib/words.py": "", ".dockerignore": "lib"}}, ".dockerignore leaves out"),
    ],
)
def test_a_deploy_that_would_lack_a_handlers_import_is_refused(agent, root, before, keys, advice):
    assert (
        advice
        in agent.cli("deploy", write_function(root / "f", LATE.format(before), **keys), fails=True).stderr
    )


def test_a_module_in_the_functions_own_subfolder_is_not_taken_for_one_outside(serve, root):
    code = LATE.format("import sys\nsys.path.append('src')")
    agent = serve()
    agent.cli(
        "deploy",
        write_function(
            root / "f", code, files={"src/lib/__init__.py": "", "src/lib/words.py": "WORD = 'own'"}
        ),
    )
    assert agent.call("f").text == "own"


def test_node_requires_what_it_includes_by_name(serve, root):
    files = {
        "../word.js": "module.exports = 'shared'",
        "func.js": "const word = require('word'), {PORT, HOST} = process.env;"
        "require('http').createServer((_, reply) => reply.end(word)).listen(PORT, HOST)",
    }
    keys = {"protocol": "http", "command": [require_command("node"), "func.js"], "runtime": "node"}
    folder, agent = write_function(root / "f", None, files=files, include=["../word.js"], **keys), serve()
    agent.cli("deploy", folder)
    assert [each.call("f").text for each in (agent, serve(folder))] == ["shared"] * 2


def test_watching_outlasts_a_folder_that_is_made_again_and_a_name_that_is_not_text(serve, root):
    def answers(word):
        save = partial(write_function, root / "lib", None, files={"words.py": f"WORD = {word!r}"})
        wait_until(lambda: save() and agent.call("f").text == word, word)

    (odd := own_include(root, "f") / os.fsdecode(b"caf\xe9.txt")).touch()
    agent = serve(root / "f", "--watch")
    shutil.rmtree(root / "lib")
    agent.wait_for_line("not reloaded")
    answers("second")
    answers("third")
    odd.unlink()
    agent.wait_for_line("may have missed a change")
    answers("fourth")


def test_a_data_file_that_a_single_file_names_is_said_to_stay_behind(serve, tmp_path):
    write_function(tmp_path, None, files={"page.py": "def handler(ctx, data): open('a.txt')", "a.txt": ""})
    assert "page names a.txt, which" in serve().cli("deploy", tmp_path / "page.py").stderr


def test_pytest_at_an_apps_root_runs_each_test_against_its_own_function(root):
    (root / "app.yaml").write_text("include: [lib]")
    for name in "abc":
        run_slimfn("init", root / name, check=True)
        code = (root / name / "func.py").read_text()
        files = {
            "helper.py": f"NAME = {name!r}",
            "conftest.py": f"import func\nassert func.helper.NAME == {name!r}",
            "tests/test_own.py": f"def test_own():\n import func\n assert func.ALL == ({name!r}, 'first')",
        }
        write_function(
            root / name,
            f"{code}\nfrom . import helper\nfrom lib.words import WORD\nALL = helper.NAME, WORD",
            files=files,
        )
    write_function(
        root / "tests", None, files={"test_lib.py": "import lib.words\ndef test_lib(): assert lib.words.WORD"}
    )
    for folder, count in (root, 10), (root / "b", 3):
        result = subprocess.run(
            [sys.executable, "-P", "-m", "pytest", "-q"], cwd=folder, capture_output=True, text=True
        )
        assert f"{count} passed in" in result.stdout, result.stdout
