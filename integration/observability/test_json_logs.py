"""--log-format json: nothing else is printed, from the banner to a fatal error."""

import json

from integration.harness import run_slimfn, write_function
from integration.harness.workers import bridge, wait_until_bridged

FORGERY = '\r\x1b[2K"}\u2028{"level": "error", "message": "forged"}'


def test_every_line_of_the_agent_and_the_bridge_is_json(serve, run, tmp_path):
    agent = serve(write_function(tmp_path / "f"), "--log-format", "json", workers=True)
    bridged = run(bridge(agent.ws_url, write_function(tmp_path / "b"), env={"SLIMFN_LOG_FORMAT": "json"}))
    wait_until_bridged(agent, "b")
    for program, name, greeting in ((bridged, "b", "is bridging b"), (agent, "f", "is listening on")):
        call_id = agent.call(f"{name}?act=say", content=FORGERY).headers["Fn-Call-Id"]
        agent.call(f"{name}?act=fail")
        program.wait_for_line("a detail for the operator")
        program.process.terminate()
        program.wait_for_exit()
        records = [json.loads(line) for line in program.output.splitlines()]
        assert greeting in records[0]["message"]
        [said] = [record for record in records if "forged" in record["message"]]
        assert (said["level"], said["function"], said["call_id"]) == ("info", name, call_id)
        assert said["message"] == FORGERY


def test_a_fatal_error_is_json_too(tmp_path):
    result = run_slimfn(
        "serve", tmp_path / "missing", "--log-format", "json", "--data-dir", tmp_path / "data"
    )
    record = json.loads(result.stdout)
    assert (result.returncode, result.stderr, record["level"]) == (1, "", "error")
    assert "missing" in record["message"]
    assert "exception" not in record
