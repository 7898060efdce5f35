"""Which of a folder's files leave the machine."""

import pytest

from agent.builds.source_files import source_files
from agent.errors import UserError
from agent.functions.discovery import discover

PRIVATE = [".env", ".env.production", "lib/.env", ".git/config", "lib/.git/config", ".venv/bin/python"]


@pytest.fixture
def sent(tmp_path):
    def files(contents, **options):
        for name, text in (dict.fromkeys(["func.py", "lib/a.py", *PRIVATE], "") | contents).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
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
