"""Forms from real clients, through a real agent."""

import hashlib
import json
import subprocess

import pytest

from integration.harness import Agent, require_command, write_function

CODE = """
    import hashlib
    import fdk

    @fdk.function
    def seen(request):
        files = request.files.pairs()
        return [
            request.form.pairs(),
            [(name, f.filename, f.content_type, hashlib.sha256(f.read()).hexdigest()) for name, f in files],
        ]
"""
CONTENT = (bytes(range(256)) + b"\r\n--") * 12_000
FILENAME = 'é "1".bin'
FIELDS = [["name", "Ada L & é"]]
FILES = [["doc", FILENAME, "image/png", hashlib.sha256(CONTENT).hexdigest()]]


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with Agent(write_function(tmp_path_factory.mktemp("forms") / "seen", CODE)) as agent:
        yield agent


def test_from_curl(agent, tmp_path):
    def curl(*arguments):
        command = [require_command("curl"), "-sS", "--noproxy", "*", *arguments, f"{agent.url}/function/seen"]
        return json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    (tmp_path / FILENAME).write_bytes(CONTENT)
    assert curl("--data-urlencode", "name=Ada L & é") == [FIELDS, []]
    assert curl("-F", "name=Ada L & é", "-F", f"doc=@{FILENAME};type=image/png") == [FIELDS, FILES]


def test_from_httpx_on_each_route(agent):
    files = {"doc": (FILENAME, CONTENT, "image/png")}
    for path in ("/function/seen", agent.invoke_path("seen")):
        assert agent.http.post(path, data=dict(FIELDS)).json() == [FIELDS, []]
        assert agent.http.post(path, data=dict(FIELDS), files=files).json() == [FIELDS, FILES]


@pytest.mark.parametrize(
    ("content_type", "status"),
    [("multipart/form-data; boundary=B", 400), ("application/x-www-form-urlencoded", 413)],
)
def test_a_refused_form_leaves_the_function_answering(agent, content_type, status):
    assert agent.call("seen", content=CONTENT, headers={"Content-Type": content_type}).status_code == status
    assert agent.call("seen", data=dict(FIELDS)).json() == [FIELDS, []]
