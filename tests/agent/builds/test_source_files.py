"""Which of a folder's files leave the machine."""

import pytest

from agent.builds.bundle import bundle
from agent.builds.dependencies import find_dependencies
from agent.builds.dockerfile import BuildContext
from agent.builds.source_files import source_files
from agent.errors import UserError
from agent.functions.discovery import discover

PRIVATE = [".env", ".env.production", "lib/.env", ".git/config", "lib/.git/config", ".venv/bin/python"]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def sent(tmp_path):
    def files(contents, **options):
        write(tmp_path, dict.fromkeys(["func.py", "lib/a.py", *PRIVATE], "") | contents)
        found = source_files(discover([tmp_path], 1000, pytest.fail)[0], 1000, **options)
        return {name for name, path in found.items() if not path.is_dir()}

    return files


def test_secrets_history_and_virtualenvs_stay_behind(sent):
    assert sent({}) == {"func.py", "lib/a.py"}


def test_dockerignore_takes_away_and_brings_back(sent):
    assert sent({".dockerignore": "# a note\nlib\n!.env\n"}) == {"func.py", ".env", ".dockerignore"}


def test_with_a_dockerfile_only_dockerignore_counts(sent):
    assert sent({"Dockerfile": "", ".dockerignore": ".env"}, for_image=True) & set(PRIVATE) == set(
        PRIVATE
    ) - {".env"}


@pytest.mark.parametrize("for_image", [False, True])
def test_a_file_that_a_secret_names_stays_behind_under_any_name(sent, tmp_path, for_image):
    (tmp_path / "key").touch()
    (tmp_path / "soft").symlink_to("key")
    (tmp_path / "hard").hardlink_to(tmp_path / "key")
    files = {
        "Dockerfile": "",
        ".dockerignore": "!key",
        "app.yaml": "secrets: [NAMED, {A: {file: key}}]",
        "inner/func.py": "",
        "inner/func.yaml": "secrets: {B: {file: its-key}}",
        "inner/its-key": "",
    }
    names = sent(files, for_image=for_image)
    assert not names & {"key", "soft", "hard", "inner/its-key", ".env"}
    assert "inner/func.py" in names


def test_a_link_out_of_the_folder_brings_what_it_leads_to(sent, tmp_path, tmp_path_factory):
    shared = tmp_path_factory.mktemp("shared")
    for name in "words.py", ".env", "notes.md":
        (shared / name).touch()
    (tmp_path / "shared").symlink_to(shared)
    assert sent({".dockerignore": "shared/*.md\nlib"}) == {"func.py", ".dockerignore", "shared/words.py"}
    (shared / "again").symlink_to(tmp_path)
    with pytest.raises(UserError, match="leads to a folder that holds it"):
        sent({})


def test_dockerignore_reaches_what_is_included_and_what_is_installed(tmp_path):
    files = {
        "app.yaml": "include: [lib]",
        ".dockerignore": "lib/a.json",
        "setup.py": "import setuptools",
        **dict.fromkeys(["lib/a.json", "lib/b.json", "lib/c.json", "f/func.py", "g/func.py", "g/db.txt"], ""),
        "f/.dockerignore": "**/b.json",
        "g/func.yaml": "secrets: {DB: {file: db.txt}}",
    }
    [spec] = discover([write(tmp_path, files) / "f"], 1000, pytest.fail)
    assert [name for name in source_files(spec, 1000) if name.startswith("lib/")] == ["lib/c.json"]
    installed = bundle(find_dependencies(spec, 1000, pytest.fail), spec.secret_files, 1000)
    assert ("db.txt" in str(installed), "setup.py" in str(installed)) == (False, True)


def test_an_image_installs_the_node_modules_that_stay_behind_without_the_npmrc(tmp_path):
    files = {
        "func.yaml": "command: [node, func.js]",
        "package.json": '{"dependencies": {"a": "1"}}',
        ".dockerignore": "node_modules\n.npmrc",
        ".npmrc": "//host/:_authToken=secret",
        "node_modules/a/index.js": "",
    }
    context = BuildContext(discover([write(tmp_path, files)], 1000, pytest.fail)[0], None, 1000, pytest.fail)
    assert b'RUN ["npm", "install"' in context.files["Dockerfile"]
    assert not [name for name in context.files if name.endswith((".npmrc", "index.js"))]


def test_a_pattern_that_is_none_is_named(sent):
    with pytest.raises(UserError, match=r"\.dockerignore: '\[z-a\]' is not a pattern"):
        sent({".dockerignore": "[z-a]"})
