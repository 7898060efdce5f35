"""Which changes reload a function, with a scripted watcher."""

import pytest

from agent.catalog.watch import watch
from agent.functions.discovery import discover


@pytest.mark.parametrize(
    ("changed", "revisions"),
    [("a/func.py", [[1, 0]]), ("b/data/x.csv", [[0, 1]]), ("a/agent.log", []), ("a/nohup.out", [])],
)
async def test_a_change_reloads_its_own_function_unless_it_is_to_a_log(
    tmp_path, monkeypatch, changed, revisions
):
    async def one_change(*folders, **options):
        yield {("modified", str(tmp_path / changed))}

    monkeypatch.setattr("watchfiles.awatch", one_change)
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "func.py").touch()
    offers, woken = [], []
    await watch([tmp_path], discover([tmp_path], 1000, pytest.fail), 1000, offers.append, woken.append)
    assert woken == [spec.fn.id for specs in offers for spec in specs if spec.source.reloads]
    assert [[spec.source.reloads for spec in specs] for specs in offers] == revisions
