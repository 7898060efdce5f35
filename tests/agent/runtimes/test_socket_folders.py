"""The folder that keeps other users away from replicas' sockets."""

import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest

from agent.runtimes.socket_folders import socket_folder, socket_root


@pytest.fixture
def root():
    umask = os.umask(0o022)
    with tempfile.TemporaryDirectory(dir="/tmp") as parent, socket_root(Path(parent, "s"), "id") as root:
        yield root
    os.umask(umask)


def is_private(folder):
    return (folder.lstat().st_mode, folder.lstat().st_uid) == (stat.S_IFDIR | 0o700, os.geteuid())


async def test_a_root_that_a_cleaner_has_removed_comes_back_private(root):
    shutil.rmtree(root.parent)
    async with socket_folder(root) as folder:
        assert is_private(folder.parent)


@pytest.mark.parametrize("impostor", ["link", "open folder", "file", "another's folder"])
async def test_what_has_taken_the_roots_place_is_not_used(root, tmp_path, impostor):
    (first := root.path()).rmdir()
    if impostor == "link":
        first.symlink_to(tmp_path)
    elif impostor == "file":
        first.touch()
    else:
        first.mkdir(0o755 if impostor == "open folder" else 0o700)
    if impostor == "another's folder":
        if os.geteuid():
            pytest.skip("only root can give a folder away")
        os.chown(first, 65534, 65534)
    async with socket_folder(root) as folder:
        assert folder.parent != first
        assert is_private(folder.parent)
