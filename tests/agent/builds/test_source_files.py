"""Which of a folder's files leave the machine."""

import pytest

from agent.builds.source_files import source_files
from agent.functions.model import Source

PRIVATE = [".env", ".env.production", "lib/.env", ".git/config", "lib/.git/config", ".venv/bin/python"]


@pytest.fixture
def sent(tmp_path):
    def files(contents):
        for name, text in (dict.fromkeys(["func.py", "lib/a.py", *PRIVATE], "") | contents).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return {name for name in source_files(Source(tmp_path), 1000) if (tmp_path / name).is_file()}

    return files


def test_secrets_history_and_virtualenvs_stay_behind(sent):
    assert sent({}) == {"func.py", "lib/a.py"}


def test_dockerignore_takes_away_and_brings_back(sent):
    assert sent({".dockerignore": "# a note\nlib\n!.env\n"}) == {"func.py", ".env", ".dockerignore"}


def test_with_a_dockerfile_only_dockerignore_counts(sent):
    assert sent({"Dockerfile": "", ".dockerignore": ".env"}) & set(PRIVATE) == set(PRIVATE) - {".env"}
