"""Finding the API server and signing in. Nothing is connected to."""

import subprocess
import sys

import pytest
import trio
import trustme
import yaml

from agent.errors import UserError
from agent.runtimes.kubernetes.credentials import find_credentials


@pytest.fixture
def kubeconfig(tmp_path, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(path := tmp_path / "config"))
    return path


async def test_a_pods_token_is_read_again_as_it_rotates(tmp_path, monkeypatch, mock_clock):
    monkeypatch.delenv("KUBECONFIG", raising=False)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "::1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", "6443")
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.crt")
    (tmp_path / "namespace").write_text("shop")
    token = trio.Path(tmp_path / "token")
    await token.write_text("first")
    found = find_credentials(tmp_path)
    assert (found.server, found.namespace) == ("https://[::1]:6443", "shop")
    assert await found.authorization.value() == "Bearer first"
    await token.write_text("second\n")
    mock_clock.jump(60)
    assert await found.authorization.value() == "Bearer second"


async def test_a_kubeconfigs_command_gives_the_token(kubeconfig):
    code = (
        "import json, os; asked = json.loads(os.environ['KUBERNETES_EXEC_INFO']);"
        "print(json.dumps({'status': {'token': asked['kind']}}))"
    )
    plugin = {
        "apiVersion": "client.authentication.k8s.io/v1",
        "command": sys.executable,
        "args": ["-c", code],
    }
    content = {
        "current-context": "c",
        "clusters": [{"name": "c", "cluster": {"server": "https://127.0.0.1:6443"}}],
        "users": [{"name": "u", "user": {"exec": plugin}}],
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
    }
    kubeconfig.write_text(yaml.safe_dump(content))
    assert await find_credentials().authorization.value() == "Bearer ExecCredential"


@pytest.mark.parametrize("text", [None, "", "users: [{token: hunter2", "clusters: 3"])
def test_a_broken_kubeconfig_is_named_but_not_quoted(kubeconfig, text):
    if text is not None:
        kubeconfig.write_text(text)
    with pytest.raises(UserError, match="Set KUBECONFIG") as raised:
        find_credentials()
    assert str(kubeconfig) in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_the_extra_is_named_when_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightkube", None)
    with pytest.raises(UserError, match=r"slimfn\[kubernetes\]"):
        find_credentials()


def test_other_runtimes_do_not_import_the_extra():
    code = "import sys, agent.app; print(*sys.modules)"
    assert "lightkube" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
