"""A database that is missing, damaged or full costs no source, and stops no other function."""

import pytest

from integration.harness import Agent, bearer, run_slimfn, slimfaas, wait_until, write_function
from integration.harness.faults import filled, query, small_disk


@pytest.fixture(params=["sqlite", "postgres"])
def storage(request, tmp_path):
    """The options for `serve` and `doctor`, and a way to run SQL."""
    if request.param == "sqlite":
        return (), lambda sql: query(tmp_path / "data", sql)
    url = (postgres := request.getfixturevalue("postgres")).new_database()
    return ("--db", url), lambda sql: postgres.query(url, sql)


def start(tmp_path, *options):
    return Agent(*options, "--peer-port", 0, data_dir=tmp_path / "data")


def doctor(tmp_path, *options):
    return run_slimfn("doctor", "--port", 0, "--data-dir", tmp_path / "data", *options).stdout


def test_source_outlasts_starts_without_its_database(tmp_path):
    database = tmp_path / "data" / "slimfn.db"
    with start(tmp_path) as agent:
        agent.cli("deploy", write_function(tmp_path / "f"))
    database.rename(tmp_path / "aside")
    assert "there is deployed source, but no" in doctor(tmp_path)
    for _ in range(2):
        with start(tmp_path) as agent:
            assert agent.lines("warning:", "1 of the sources", "are kept")
            agent.cli("deploy", write_function(tmp_path / "g", files={"other": ""}))
            agent.cli("delete", "g")
    (tmp_path / "aside").replace(database)
    with start(tmp_path) as agent:
        assert (agent.call("f").status_code, agent.lines("warning:")) == (200, [])


def test_a_damaged_call_is_named_and_the_others_run(tmp_path, storage, gate):
    options, sql = storage
    with start(tmp_path, *options, "--drain-timeout", 0) as agent:
        agent.cli("deploy", write_function(tmp_path / "f", annotations=slimfaas(NumberParallelRequest=1)))
        first, second, third = (agent.enqueue(f"f?act=hold&until={gate}") for _ in range(3))
        agent.wait_for_line("holding")
    sql(f"UPDATE calls SET document = '{{' WHERE id = '{second}'")
    assert second in doctor(tmp_path, *options)
    gate.touch()
    with start(tmp_path, *options) as agent:
        assert [len(agent.wait_for_call(each)["tries"]) for each in (first, third)] == [1, 1]
        assert agent.lines("error:", second, "set aside")
        assert sum(agent.api("GET", "queue")["items"][0]["calls"].values()) == 2
        assert second in doctor(tmp_path, *options)
    assert sql("SELECT id FROM requests") == [(second,)]


@pytest.mark.parametrize(
    "damage",
    [
        "id = id || 'é'",
        "id = CAST(x'ff' AS TEXT)",
        "id = NULL",
        "size = 1e999",
        f"size = {2**63 - 1}",
        "function_id = x'ff'",
    ],
)
def test_a_call_with_a_damaged_column_stops_neither_the_start_nor_its_queue(tmp_path, gate, damage):
    with start(tmp_path, "--drain-timeout", 0) as agent:
        agent.cli("deploy", write_function(tmp_path / "f", annotations=slimfaas(NumberParallelRequest=1)))
        _, second, third = (agent.enqueue(f"f?act=hold&until={gate}") for _ in range(3))
        agent.wait_for_line("holding")
    query(tmp_path / "data", f"UPDATE calls SET {damage} WHERE id = '{second}'")
    gate.touch()
    with start(tmp_path) as agent:
        agent.wait_for_call(third)
        assert agent.lines("error:", "set aside")
        assert [sum(each["calls"].values()) for each in agent.api("GET", "queue")["items"]] == [2]


@pytest.mark.parametrize("table", ["fns", "apps", "triggers", "tokens"])
def test_a_damaged_record_is_named_and_the_rest_is_served(tmp_path, storage, table):
    options, sql = storage
    with start(tmp_path, *options) as agent:
        hurt = write_function(
            tmp_path / "hurt", files={"own": ""}, triggers=[{"name": "hurt", "source": "/hurt"}]
        )
        agent.cli("deploy", hurt, "--app", "hurt")
        agent.cli("deploy", write_function(tmp_path / "sound"))
        token = bearer(agent.make_token("hurt", "read"))
    key = "name" if table == "tokens" else "id"
    [(row, document)] = sql(f"SELECT {key}, document FROM {table} WHERE document LIKE '%hurt%'")

    def works():
        return (
            agent.http.get("/t/hurt/hurt").is_success and agent.http.get("/v2/apps", headers=token).is_success
        )

    sql(f"UPDATE {table} SET document = '{{' WHERE {key} = '{row}'")
    with start(tmp_path, *options) as agent:
        assert (agent.call("sound").status_code, works()) == (200, False)
        assert agent.lines("error:", f"the row {row} of the table {table}")
        agent.cli("deploy", write_function(tmp_path / "sound", files={"newer": ""}))
    assert f"the row {row} of the table {table}" in doctor(tmp_path, *options)

    sql(f"UPDATE {table} SET document = '{document}' WHERE {key} = '{row}'")
    with start(tmp_path, *options) as agent:
        assert works()
    assert "every row can be read" in doctor(tmp_path, *options)


def test_a_deploy_replaces_a_damaged_function_and_keeps_its_row(tmp_path):
    folder = write_function(tmp_path / "f", triggers=[{"name": "web", "source": "/web"}])
    with start(tmp_path) as agent:
        agent.cli("deploy", folder)
    query(tmp_path / "data", "UPDATE fns SET document = CAST(x'7bff' AS TEXT)")
    with start(tmp_path) as agent:
        agent.cli("deploy", folder)
        assert agent.http.get("/t/default/web").is_success
        assert len(agent.api("GET", "functions/f")["triggers"]) == 1
    assert query(tmp_path / "data", "SELECT origin, hex(document) FROM damaged_records") == [("fns", "7BFF")]
    assert query(tmp_path / "data", "SELECT COUNT(*) FROM triggers") == [(1,)]


def test_a_deploy_does_not_bring_a_damaged_app_back_without_its_settings(tmp_path):
    with start(tmp_path) as agent:
        agent.cli("deploy", write_function(tmp_path / "f"))
    query(tmp_path / "data", "UPDATE apps SET document = '{'")
    with start(tmp_path) as agent:
        assert "is damaged" in agent.cli("deploy", write_function(tmp_path / "g"), fails=True).stderr
        agent.api("POST", "apps", {"name": "default"})
        assert agent.call("f").status_code == 200


@pytest.mark.parametrize("restart", [False, True], ids=["at once", "after a restart"])
def test_dead_letters_that_fill_the_disk_can_be_purged(tmp_path, restart):
    def fill():
        for size in 20_000, 1:
            while (
                answer := agent.http.post("/async-function/f?act=announce&status=400", content="x" * size)
            ).is_success:
                accepted.append(answer)
            assert answer.status_code == 503

    def purge():
        wait_until(
            lambda: agent.api("GET", "queue")["items"][0]["calls"]["dead"] == len(accepted), "their tries"
        )
        assert f"Removed {len(accepted)} calls" in agent.cli("queue", "purge", "--all", "--yes").stdout
        for _ in range(20):
            assert agent.result("f", agent.enqueue("f?act=digest", content="x" * 20_000)).is_success

    folder, accepted = write_function(tmp_path / "f"), []
    with small_disk(tmp_path / "disk", 16) as disk:
        with Agent(folder, "--log-level", "error", data_dir=disk / "data") as agent:
            fill()
            if not restart:
                purge()
        if restart:
            with Agent(folder, data_dir=disk / "data") as agent:
                purge()
    assert len(accepted) > 200


def test_a_purge_works_when_something_else_has_filled_the_disk(tmp_path):
    with (
        small_disk(tmp_path / "disk", 64) as disk,
        Agent(write_function(tmp_path / "f"), data_dir=disk / "d") as agent,
    ):
        for _ in range(50):
            last = agent.enqueue("f?act=reply", json={"body": "x" * 20_000, "status": 400})
        wait_until(lambda: len(agent.api("GET", "queue/calls")["items"]) == 50, last)
        with filled(disk):
            assert "Removed 50 calls" in agent.cli("queue", "purge", "--all", "--yes").stdout
            assert agent.result("f", agent.enqueue("f")).is_success
