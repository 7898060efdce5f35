"""Whatever func.yaml says and slimfn does not act on is named."""

import pytest

from agent.errors import UserError
from agent.functions.discovery import discover


def warnings_for(folder, text):
    (folder / "func.py").touch()
    (folder / "func.yaml").write_text(text)
    discover([folder], 1000, (warnings := []).append)
    return warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "triggers: [{schedule: '@daily', time_zone: Europe/Paris}]",
            ["'time_zone'", "Did you mean 'timezone'"],
        ),
        ("triggers: [{source: /a, method: POST}]", ["'method'", "request.method"]),
        ("annotations: {SlimFaas/Configuration: {DefaultAsync: {TimeoutRetry: [1]}}}", ["'TimeoutRetries'"]),
        ("""annotations: {SlimFaas/Configuration: '{"DefaultSink": {}}'}""", ["'DefaultSync'"]),
        ("min_replicas: 1", ["SlimFaas/ReplicasMin"]),
        ("retries: 3", ["TimeoutRetries"]),
        ("content_type: text/plain", ["`content_type` has no effect"]),
        ("ready_path: /up", ["protocol: http"]),
        ("image: a:1\ninclude: [lib]", ["`include` has no effect"]),
        ("build_image: mine:1", ["`build_image` has no effect"]),
    ],
)
def test_a_key_with_no_effect_is_named(tmp_path, text, words):
    [warning] = warnings_for(tmp_path, text)
    assert [word for word in ("func.yaml:", *words) if word not in warning] == []


def test_another_tools_app_json_is_passed_over(tmp_path):
    (tmp_path / "app.json").write_text('{"name": "Start here: Python", "addons": []}')
    assert warnings_for(tmp_path, "") == [f"{tmp_path}/app.json: has no effect, since it is another tool's"]


def test_what_fn_writes_for_no_value_is_unset(tmp_path):
    assert warnings_for(tmp_path, 'run_image: ""\nbuild_image: ""\nimage: ""\nformat: http-stream') == []


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("include: [../gone]", "does not exist"),
        ("include: [..]", "holds this file"),
        ("include: ../other/func.py", "has that name too"),
        ("runtime: java\ncmd: a.B::c", "build_image: is needed to build java"),
    ],
)
def test_what_cannot_take_effect_is_refused(tmp_path, text, problem):
    for name in "f", "other":
        (tmp_path / name).mkdir()
        (tmp_path / name / "func.py").touch()
    with pytest.raises(UserError, match=problem):
        warnings_for(tmp_path / "f", text)
