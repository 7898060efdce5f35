"""Unpacking uploaded source."""

import io
import subprocess
import tarfile

import pytest

from agent.errors import UserError
from agent.storage.uploads import Uploads


def entry(name, data=b"", **attributes):
    info = tarfile.TarInfo(name)
    for key, value in ({"size": len(data)} | attributes).items():
        setattr(info, key, value)
    return info, io.BytesIO(data)


def archive(*entries):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as tar:
        for info, content in entries:
            tar.addfile(info, content)
    return file


@pytest.fixture
def uploads(tmp_path):
    (tmp_path / "uploads").mkdir()
    return Uploads(tmp_path / "uploads", max_size=10_000)


def test_files_arrive_whole_and_lose_special_modes(uploads):
    folder = uploads.folder_of(uploads.add(archive(entry("./a/b.py", b"code"), entry("run", mode=0o4777))))
    assert (folder / "a" / "b.py").read_bytes() == b"code"
    assert (folder / "run").stat().st_mode & 0o7777 == 0o755


@pytest.mark.parametrize(
    ("entries", "named"),
    [
        ([entry("../../escaped")], "outside"),
        ([entry("a/../../../escaped")], "outside"),
        ([entry("link", type=tarfile.SYMTYPE, linkname="../.."), entry("link/escaped")], "link"),
        ([entry("hard", type=tarfile.LNKTYPE, linkname="../../escaped")], "link"),
        ([entry("pipe", type=tarfile.FIFOTYPE)], "device"),
        ([entry("a"), entry("a/b")], "two entries"),
        ([entry("a", bytes(6000)), entry("b", bytes(6000))], "more than"),
        ([entry("n" * 2_000_000)], "header is too large"),
        ([entry("n" * 300)], "file name"),
        ([entry("d/" * depth, type=tarfile.DIRTYPE) for depth in range(1, 1201)], "limit on depth"),
    ],
)
def test_a_bad_archive_is_refused_and_leaves_nothing(uploads, tmp_path, entries, named):
    with pytest.raises(UserError, match=named):
        uploads.add(archive(*entries))
    assert [path.name for path in tmp_path.rglob("*")] == ["uploads"]


def test_an_absolute_path_is_refused(uploads, tmp_path):
    with pytest.raises(UserError, match="outside"):
        uploads.add(archive(entry(str(tmp_path / "escaped"))))
    assert not (tmp_path / "escaped").exists()


@pytest.mark.parametrize("keep", [0, 20, -4])
def test_an_archive_that_is_cut_short_is_refused(uploads, keep):
    with pytest.raises(UserError, match="not a whole"):
        uploads.add(io.BytesIO(archive(entry("a", b"code")).getvalue()[:keep]))


def test_only_a_digest_names_an_upload(uploads):
    assert uploads.folder_of("slimfn-source:../../etc") is uploads.folder_of("0" * 32) is None


def test_an_unused_upload_is_spared_for_a_while_and_then_removed(uploads):
    used, unused = (uploads.add(archive(entry(name))) for name in "ab")
    assert uploads.due() == []
    for image in used, unused:
        uploads.release(image, delay=0)
    due = uploads.due()
    uploads.keep([used])
    for image in due:
        uploads.remove(image)
    assert uploads.folders() == [uploads.folder_of(used)]


def test_after_a_start_only_what_was_seen_to_be_unused_is_due(uploads):
    _, released, back_in_use = images = [uploads.add(archive(entry(name))) for name in "abc"]
    uploads.keep(images)
    for image in released, back_in_use:
        uploads.release(image, delay=60)
    for in_use, unknown in ({back_in_use}, 1), (set(), 2):
        restarted = Uploads(uploads.root, 0)
        assert (restarted.open(in_use), restarted.due()) == (unknown, [released])


def test_a_draft_that_is_too_deep_to_walk_does_not_stop_a_start(uploads):
    subprocess.run(["mkdir", "-p", "tmpabc/" + "d/" * 1200], cwd=uploads.root, check=True)
    assert uploads.open(in_use=set()) == 0
    assert list(uploads.root.iterdir()) == []
