"""Which changes reload a function, with a scripted watcher."""

import pytest

from agent.catalog.file_changes import Edits
from agent.catalog.watch import watch
from agent.functions.discovery import discover


@pytest.mark.parametrize(
    ("changed", "revisions"),
    [
        ("a/func.py", [[1, 0]]),
        ("b/data/x.csv", [[0, 1]]),
        ("a/agent.log", []),
        ("a/nohup.out", []),
        ("a/visits.db-wal", []),
        ("a/src/a.egg-info/PKG-INFO", []),
        ("a/data/token", []),
        ("b/out/x.csv", []),
        ("b/out/x.py", [[0, 1]]),
        ("requirements.txt", [[1, 1]]),
        ("lib/words.py", [[1, 0]]),
    ],
)
async def test_a_change_reloads_its_own_function_unless_it_is_to_state(
    tmp_path, monkeypatch, changed, revisions
):
    async def one_change(*folders, **options):
        yield {("modified", str(tmp_path / changed))}

    monkeypatch.setattr("watchfiles.awatch", one_change)
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "func.py").touch()
    (tmp_path / "lib").mkdir()
    for name, text in ("app.yaml", ""), ("a/func.yaml", "include: [../lib]"), ("b/.dockerignore", "out"):
        (tmp_path / name).write_text(text)
    offers, woken, edits = [], [], Edits(tmp_path / "a" / "data", tmp_path / "written", 1000)
    await watch([tmp_path], discover([tmp_path], 1000, pytest.fail), edits, offers.append, woken.append)
    reloaded = [spec.fn.id for specs in offers for spec in specs if spec.source.reloads]
    assert woken == ([] if changed.endswith(".csv") else reloaded)
    assert [[spec.source.reloads for spec in specs] for specs in offers] == revisions
