"""Reading a function's requirements.txt."""

import os

import pytest

from agent.builds.requirements import read_requirements
from agent.errors import UserError


def read(folder, text, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "requirements.txt").write_bytes(text.encode(encoding))
    return read_requirements(folder, 1000)


def test_no_file_needs_nothing(tmp_path):
    assert read_requirements(tmp_path, 1000) is None


@pytest.mark.parametrize(
    "text",
    ["", "# none", "fdk", "FDK>=0.1.50  # ours", "fdk[x]", "fdk==1 \\\n  --hash=sha256:0", "--pre\nfdk\n"],
)
def test_the_fdk_alone_needs_nothing(tmp_path, text):
    assert read(tmp_path, text) is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_fdk_and_comments_are_left_out(tmp_path, encoding):
    kept = ("--pre", "fdk-extras", "fdk_x", "a @ https://host/a.zip#sha256=0", "-e .")
    text = "\r\n".join(["fdk", *kept, "b==1  # für später"])
    assert read(tmp_path, text, encoding).lines == (*kept, "b==1")


def test_a_backslash_continues_a_requirement_but_not_a_comment(tmp_path):
    requirements = read(tmp_path, "# from C:\\project\\\na==1\\\n--hash=x\\\n--hash=y\nb\n")
    assert requirements.text == "a==1 --hash=x --hash=y\nb\n"


@pytest.mark.parametrize("option", ["-r ", "-r", "--requirement="])
def test_included_files_are_read_in_place_and_lose_the_fdk_too(tmp_path, option):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "requirements.txt").write_text("fdk\nb\n-r more.txt")
    (tmp_path / "base" / "more.txt").write_text("c")
    assert read(tmp_path, f"a\n{option}base/requirements.txt\nd").lines == ("a", "b", "c", "d")


@pytest.mark.parametrize(
    ("name", "problem"), [("requirements.txt", "includes itself"), ("gone.txt", "gone.txt: cannot be read")]
)
def test_an_include_that_cannot_be_followed(tmp_path, name, problem):
    with pytest.raises(UserError, match=problem):
        read(tmp_path, f"-r {name}")


def test_functions_with_the_same_needs_share_a_digest(tmp_path):
    digest = read(tmp_path / "a", "x==1").digest()
    assert read(tmp_path / "b", "fdk\nx==1 # note\n").digest() == digest
    assert read(tmp_path / "c", "x==2").digest() != digest


@pytest.mark.parametrize("line", ["./local", "-c local", "-e ./local[extra]", "--find-links=local"])
def test_the_digest_follows_a_local_file(tmp_path, line):
    (tmp_path / "local").touch()
    requirements = read(tmp_path, f"x\n{line}")
    before = requirements.digest()
    os.utime(tmp_path / "local", (0, 0))
    assert requirements.local_paths == [tmp_path / "local"]
    assert requirements.digest() != before
