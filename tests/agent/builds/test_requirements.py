"""Reading a function's dependencies, from each kind of file."""

import pytest

from agent.builds.bundle import fingerprint
from agent.builds.dependencies import find_dependencies
from agent.builds.python_version import WantedPython
from agent.builds.requirements import Entry
from agent.errors import UserError
from agent.functions.discovery import discover


def read(folder, files, encoding="utf-8", warn=pytest.fail):
    files = {"requirements.txt": files} if isinstance(files, str) else files
    for name, text in {"func.py": "", **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode(encoding if name.endswith(".txt") else "utf-8"))
    return find_dependencies(discover([folder], 1000, warn)[0], 1000, warn)


def texts(entries):
    return [entry.text for entry in entries]


@pytest.mark.parametrize(
    "text",
    [
        {},
        "",
        "# none",
        "fdk",
        "FDK>=0.1.50  # ours",
        "fdk[x]",
        "fdk==1 \\\n  --hash=sha256:0",
        "--pre\nfdk\n",
    ],
)
def test_the_fdk_alone_needs_nothing(tmp_path, text):
    assert not read(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_fdk_and_comments_are_left_out(tmp_path, encoding):
    kept = [
        "fdk-extras",
        "fdk_x",
        "a @ https://host/a.zip#sha256=0",
        "-e git+https://host/c#egg=c",
        "d[e]>1 ; os_name=='a/b'",
    ]
    text = "\r\n".join(["fdk", *kept, "b==1  # für später"])
    assert texts(read(tmp_path, text, encoding).requirements) == [*kept, "b==1"]


def test_a_backslash_continues_a_requirement_but_not_a_comment(tmp_path):
    found = read(tmp_path, "# from C:\\project\\\na==1\\\n--hash=x\\\n--hash=y\nb\n")
    assert texts(found.requirements) == ["a==1 --hash=x --hash=y", "b"]


@pytest.mark.parametrize("option", ["-r ", "-r", "--requirement="])
def test_included_files_are_read_in_place_and_lose_the_fdk_too(tmp_path, option):
    files = {"base/all.txt": "fdk\nb\n-r more.txt\n-c pins.txt", "base/more.txt": "c", "base/pins.txt": "c<2"}
    found = read(tmp_path, {"requirements.txt": f"a\n{option}base/all.txt\nd", **files})
    assert (texts(found.requirements), texts(found.constraints)) == (["a", "b", "c", "d"], ["c<2"])


@pytest.mark.parametrize(
    ("line", "before", "after"),
    [
        ("./my lib", "", ""),
        ("-e './my lib[fast]'", "-e ", "[fast]"),
        ("./my lib; os_name=='posix'", "", " ; os_name=='posix'"),
        ("lib[fast] @ file:my%20lib --hash=x", "lib[fast] @ ", " --hash=x"),
    ],
)
def test_a_local_path_is_found(tmp_path, line, before, after):
    found = read(tmp_path, {"requirements.txt": line, "my lib/setup.py": ""})
    assert found.requirements == (Entry(before, str(tmp_path / "my lib"), after),)


@pytest.mark.parametrize(
    ("files", "problem"),
    [
        ("-r requirements.txt", "includes itself"),
        ("-c gone.txt", "gone.txt: cannot be read"),
        ("./gone.whl", "gone.whl does not exist"),
        ({"pyproject.toml": "project.dependencies = ['a']\ntool.uv.sources.a = 1"}, "expected"),
        (
            {"pyproject.toml": "project.dependencies = ['a']\ntool.uv.override-dependencies = ['a']"},
            "uv lock",
        ),
        ("-x", "not one of pip's options"),
        ("-f 'open", "stray quote"),
        ({"pyproject.toml": "[project"}, "invalid TOML"),
        ({"pyproject.toml": "project.dependencies = 'a'"}, "expected a list"),
        ({"pyproject.toml": "project.dependencies = ['a b']"}, "not a requirement"),
        ({"pyproject.toml": "project.dependencies = ['a']\ntool.uv.sources.a.git = 'x'"}, "Run `uv lock`"),
        (
            {
                "pyproject.toml": "project = {name = 'f', dependencies = ['a']}",
                "uv.lock": "[[package]]\nname = 'f'",
            },
            "does not match",
        ),
    ],
)
def test_a_fault_is_named(tmp_path, files, problem):
    with pytest.raises(UserError, match=problem):
        read(tmp_path, files)


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"setup.cfg": "install_requires = a"}, "Add a setup.py"),
        ({"requirements.txt": "a", "pyproject.toml": "[broken"}, "requirements.txt is used"),
        ({"pyproject.toml": "tool.poetry = {dependencies.a = '1', source = [{}]}"}, "poetry export"),
        ({"Pipfile": ""}, "pipenv requirements"),
        ({"pyproject.toml": "tool.poetry.dependencies.a.git = 'x'"}, "poetry export"),
        ({"requirements.txt": "a", "pyproject.toml": "project.dependencies = ['A', 'b']"}, "does not name b"),
    ],
)
def test_a_file_that_is_not_used_is_named(tmp_path, files, warning):
    read(tmp_path, files, warn=(warnings := []).append)
    assert [warning in each for each in warnings] == [True]


@pytest.mark.parametrize(
    ("files", "is_installed"),
    [
        ({"src/my_app/__init__.py": ""}, True),
        ({"src/other.py": ""}, False),
        ({"src/my_app/__init__.py": "", "requirements.txt": "a"}, False),
    ],
)
def test_a_project_is_installed_only_if_it_is_laid_out_as_a_package(tmp_path, files, is_installed):
    found = read(tmp_path, {"pyproject.toml": "project.name = 'my-app'\n[build-system]", **files})
    assert bool(found.projects) == is_installed


def test_poetrys_table_and_lock(tmp_path):
    table = "python = '^3.8'\na = '^0.2.3'\nb = {version = '~1.2.3', extras = ['x']}\n"
    table += "c = '*'\nd = '>=1, <3'\ne = '1.0'"
    lock = "[[package]]\nname = 'a'\nversion = '0.2.5'"
    found = read(tmp_path, {"pyproject.toml": f"[tool.poetry.dependencies]\n{table}", "poetry.lock": lock})
    assert texts(found.requirements) == ["a>=0.2.3,==0.2.*", "b[x]>=1.2.3,==1.2.*", "c", "d>=1,<3", "e==1.0"]
    assert texts(found.constraints) == ["a==0.2.5"]


def test_the_script_that_a_web_servers_command_names_may_have_the_metadata(tmp_path):
    files = {
        "func.yaml": "command: [uvicorn, 'web.main:app']",
        "web/main.py": "# /// script\n# dependencies = ['a']\n# ///",
    }
    assert texts(read(tmp_path, files).requirements) == ["a"]


def test_the_apps_file_serves_a_function_that_has_none(tmp_path):
    app = {"../app.yaml": "", "../pyproject.toml": "project.dependencies = ['shared']"}
    assert texts(read(tmp_path / "a", app | {"requirements.txt": "fdk"}).requirements) == ["shared"]
    assert texts(read(tmp_path / "b", "own").requirements) == ["own"]
    assert not read(tmp_path / "c", {"func.py": "# /// script\n# dependencies = []\n# ///\n"})


def test_equal_sets_share_a_fingerprint_however_they_are_written(tmp_path):
    script = '# /// script\r\n# dependencies = [\r\n#   "y",\r\n#   "x==1",\r\n# ]\r\n# ///\r\n'
    ways = (
        "x==1\ny",
        "fdk\ny\nx==1 # note",
        {"pyproject.toml": "project.dependencies = ['x==1', 'y']"},
        {"func.py": script},
        "x==2\ny",
    )
    *same, other = (fingerprint(read(tmp_path / f"f{n}", files), 1000) for n, files in enumerate(ways))
    assert (len(set(same)), other in same) == (1, False)


@pytest.mark.parametrize("line", ["./local", "./local/setup.py", "-e ./local[extra]", "--find-links=local"])
def test_the_fingerprint_follows_a_local_files_content(tmp_path, line):
    def with_content(text):
        return fingerprint(read(tmp_path, {"requirements.txt": f"x\n{line}", "local/setup.py": text}), 1000)

    assert with_content("one") == with_content("one") != with_content("two")


@pytest.mark.parametrize(
    ("files", "image"),
    [
        ({}, "3.12"),
        ({"func.yaml": "runtime: python3.11"}, "3.11"),
        ({"func.yaml": "runtime: python\nrun_image: fnproject/python:3.9"}, "3.12"),
        ({"func.yaml": "runtime: python3.9\nprotocol: http"}, "3.9"),
        ({"pyproject.toml": "project.requires-python = '>=3.8'"}, "3.12"),
        ({"pyproject.toml": "project.requires-python = '>=3.13'"}, "3.13"),
        ({".python-version": "# not 3.9\n3.14.1\n"}, "3.14"),
    ],
)
def test_an_image_has_the_python_that_is_asked_for_if_the_function_can_run_on_it(tmp_path, files, image):
    found = read(tmp_path, files)
    assert (
        WantedPython.of(discover([tmp_path], 1000, pytest.fail)[0], found).image() == f"python:{image}-slim"
    )
