"""Where the API server is, and how to sign in. lightkube reads the files, and is imported only here."""

import json
import math
import os
import ssl
import subprocess
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import trio
import yaml

from agent.errors import UserError

if TYPE_CHECKING:
    from lightkube.config.kubeconfig import SingleConfig
    from lightkube.config.models import UserExec

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

_RENEWAL = 60  # the kubelet replaces a token minutes before it expires
_PLUGIN_TIMEOUT = 30


class Authorization:
    """The value of that header. It is fetched again each minute, and after a refusal."""

    def __init__(self, fetch: Callable[[], str]) -> None:
        self._fetch = fetch
        self._value = ""
        self._expiry = -math.inf
        self._lock = trio.Lock()

    async def value(self) -> str:
        async with self._lock:
            if trio.current_time() >= self._expiry:
                self._value = await trio.to_thread.run_sync(self._fetch, abandon_on_cancel=True)
                self._expiry = trio.current_time() + _RENEWAL
        return self._value

    def forget(self) -> None:
        self._expiry = -math.inf


@dataclass(frozen=True)
class Credentials:
    server: str
    namespace: str
    tls: ssl.SSLContext
    authorization: Authorization


def find_credentials(service_account: Path = SERVICE_ACCOUNT) -> Credentials:
    """KUBECONFIG, or else the pod's service account, or else ~/.kube/config. This blocks."""
    try:
        from lightkube import ConfigError, KubeConfig
        from lightkube.config.client_adapter import verify_cluster
        from lightkube.config.models import User
    except ImportError as error:
        raise UserError("--runtime kubernetes needs an extra: pip install 'slimfn[kubernetes]'") from error

    named = os.environ.get("KUBECONFIG", "").split(os.pathsep)[0]
    in_pod = not named and "KUBERNETES_SERVICE_HOST" in os.environ
    source = service_account if in_pod else named or "~/.kube/config"
    try:
        config = (KubeConfig.from_service_account if in_pod else KubeConfig.from_file)(source).get()
        assert config
        tls = verify_cluster(config.cluster, config.user or User(), config.abs_file)
    except (
        ConfigError,
        OSError,
        yaml.YAMLError,
        msgspec.MsgspecError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        # A parser's message quotes the file, which holds secrets.
        cause = error if isinstance(error, ConfigError | OSError) else "it is not a whole kubeconfig"
        advice = "Set KUBECONFIG, or run the agent in a pod that mounts its service account's token."
        raise UserError(f"no credentials for Kubernetes in {source}: {cause}. {advice}") from error
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13 sets it, and older clusters' CAs fail it
    authorization = Authorization(partial(_authorization, config))
    return Credentials(config.cluster.server, config.namespace.strip(), tls, authorization)


def _authorization(config: "SingleConfig") -> str:
    if (user := config.user) is None:
        return ""
    if user.token_file:
        try:
            return f"Bearer {Path(config.abs_file(user.token_file)).read_text().strip()}"
        except OSError as error:
            raise UserError(f"the token in {user.token_file} cannot be read: {error.strerror}") from error
    if user.token:
        return f"Bearer {user.token}"
    if user.exec:
        return f"Bearer {_ask_plugin(user.exec)}"
    if user.username:
        return "Basic " + b64encode(f"{user.username}:{user.password or ''}".encode()).decode()
    return ""  # a client certificate, if anything


def _ask_plugin(plugin: "UserExec") -> str:
    """lightkube's own way needs asyncio, and knows only the beta of this protocol."""
    request = {"apiVersion": plugin.apiVersion, "kind": "ExecCredential", "spec": {"interactive": False}}
    variables = {each.name: each.value for each in plugin.env or ()}
    try:
        output = subprocess.check_output(
            [plugin.command, *(plugin.args or ())],
            env={**os.environ, **variables, "KUBERNETES_EXEC_INFO": json.dumps(request)},
            stdin=subprocess.DEVNULL,
            timeout=_PLUGIN_TIMEOUT,
        )
        return str(json.loads(output)["status"]["token"])
    except (OSError, subprocess.SubprocessError, ValueError, LookupError, TypeError) as error:
        raise UserError(f"the kubeconfig's command {plugin.command!r} gave no token: {error}") from error
