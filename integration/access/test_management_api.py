"""Who may use the management API."""

import stat

import pytest

from integration.harness import run_slimfn, write_function

GUARDED = ["/v2/apps", "/v2/functions", "/v2/logs", "/v2/openapi.json", "/v2/unknown", "/%762/apps"]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_the_api_needs_the_token_and_calls_do_not(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe"))
    wrong = [{}, bearer("guess"), bearer(agent.token[:-1]), {"Authorization": b"Bearer \xff"}]
    for path in GUARDED:
        assert {agent.http.get(path, headers=headers).status_code for headers in wrong} == {401}
    assert "FN_TOKEN" in agent.http.get("/v2/apps").json()["message"]
    assert agent.http.get("/v2/apps", headers=bearer(agent.token)).status_code == 200
    assert agent.call("probe").status_code == 200
    for name in ("token", "slimfn.db"):
        assert stat.S_IMODE((agent.data_dir / name).stat().st_mode) == 0o600
    assert agent.token not in agent.output


def test_a_given_token_is_the_only_one_and_is_not_written(serve):
    agent = serve("--token", "chosen")
    assert agent.http.get("/v2/apps", headers=bearer("chosen")).status_code == 200
    assert not (agent.data_dir / "token").exists()


def test_the_token_never_reaches_a_function_but_other_credentials_do(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe", triggers=[{"source": "/p"}]))
    both = [("Authorization", f"bearer  {agent.token}"), ("Authorization", "Bearer mine")]
    for route in ("/function/probe", "/t/default/p", agent.invoke_path("probe")):
        assert agent.http.post(route, headers=both).json()["headers"]["authorization"] == ["Bearer mine"]


def test_no_auth_is_never_for_another_origin_or_host(serve):
    agent = serve("--no-auth")
    for own in ({}, {"Origin": agent.url}, {"Host": f"localhost:{agent.port}"}, {"Host": "[::1]"}):
        assert agent.http.get("/v2/apps", headers=own).status_code == 200
    for name, value in (
        ("Origin", "https://example.com"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Host", "example.com"),
        ("Host", "127.0.0.1.example.com"),
    ):
        assert agent.http.get("/v2/apps", headers={name: value}).status_code == 401
        assert agent.http.get("/v2/apps", headers={name: value, **bearer(agent.token)}).status_code == 200


@pytest.mark.parametrize("options", [("--no-auth", "--host", "0.0.0.0"), ("--token", ""), ("--token", "a b")])
def test_settings_that_would_leave_the_api_open_are_refused(options, tmp_path):
    result = run_slimfn("serve", "--port", 0, "--data-dir", tmp_path, *options)
    assert result.returncode != 0
    assert options[0] in result.stderr


def test_the_local_token_is_sent_to_no_other_agent(serve):
    ours, other = serve(), serve("--no-auth")
    other.cli("list", "--url", ours.url, fails=True)
    (other.data_dir / "token").write_text(ours.token)
    assert "needs its token" in other.cli("list", "--url", ours.url, fails=True).stderr
    other.cli("list", "--url", ours.url, "--token", ours.token)
