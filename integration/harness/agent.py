"""The real `slimfn` command, seen as its user sees it: a process, a port and some output."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from integration.harness.folders import unique
from integration.harness.program import Program, environment
from integration.harness.requirements import unavailable
from integration.harness.waiting import PATIENCE, free_port, wait_until

SLIMFN = Path(sys.executable).with_name("slimfn")


def run_slimfn(*arguments, env=None, input="", **options):
    """Run a command that ends by itself. Its output is text, or bytes if `input` is."""
    command = [SLIMFN, *map(str, arguments)]
    options |= {"input": input, "text": isinstance(input, str), "capture_output": True}
    return subprocess.run(command, env=environment(env), timeout=2 * PATIENCE, **options)


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


class Agent(Program):
    """`slimfn serve ARGUMENTS` on a free port, for the length of a `with` block.

    `env` adds to its environment, and `launcher` is a command that executes it. With `workers`, which
    is True or a port, it takes them at `ws_url`. With `tls`, a `Certificates`, both ports use TLS.
    """

    def __init__(self, *arguments, data_dir=None, env=None, launcher=(), workers=False, tls=None):
        super().__init__(env=env)
        self.data_dir = data_dir or self.scratch / "data"
        self.ws_port = free_port() if workers is True else workers or 0
        self.ws_url = f"{'wss' if tls else 'ws'}://127.0.0.1:{self.ws_port}/ws"
        ports = ["--port", 0, "--ws-port", self.ws_port, *(tls.serve_options if tls else ())]
        self.command = [*launcher, SLIMFN, "serve", *ports, "--data-dir", self.data_dir, *arguments]
        self._callers = ThreadPoolExecutor(64)
        self.http = httpx.Client(timeout=PATIENCE, trust_env=False, verify=tls.context() if tls else True)

    def __enter__(self):
        super().__enter__()
        try:
            banner = self.wait_for_line("listening on http")
        except BaseException:
            self.__exit__()
            raise
        scheme, port = re.search(r"(https?)://\S+:(\d+)", banner).groups()
        self.port = int(port)
        self.url = self.http.base_url = f"{scheme}://127.0.0.1:{self.port}"
        return self

    def __exit__(self, *_):
        try:
            super().__exit__()
        finally:
            self._callers.shutdown(cancel_futures=True)
            self.http.close()

    def call(self, target, method="POST", **options):
        """Request /function/TARGET. The options are httpx's."""
        return self.http.request(method, f"/function/{target}", **options)

    def enqueue(self, target, method="POST", **options):
        """Request /async-function/TARGET, and return the call's id."""
        response = self.http.request(method, f"/async-function/{target}", **options)
        assert (response.status_code, response.content) == (202, b""), response.text
        return response.headers["SlimFaas-Element-Id"]

    def wait_for_call(self, call_id, state="succeeded"):
        """Return a queued call's details, once it is in this state."""

        def arrived():
            call = self.api("GET", f"queue/calls/{call_id}")
            assert call["state"] == state or call["state"] not in ("succeeded", "dead"), call
            return call["state"] == state and call

        return wait_until(arrived, f"the call to be {state}")

    def result(self, name, call_id):
        """The response of a queued call, once it has succeeded."""
        self.wait_for_call(call_id)
        return self.http.get(f"/async-function-result/{name}/{call_id}")

    @property
    def signed_in(self):
        return bearer(self.token)

    @property
    def peak_memory(self):
        """The most that it has ever had resident, in MiB."""
        status = Path(f"/proc/{self.process.pid}/status")
        if not status.exists():
            unavailable("a process's peak memory is read from /proc")
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024

    @property
    def token(self):
        return (self.data_dir / "token").read_text().strip()

    def api(self, method, path, body=None, status=200, **options):
        """Request /v2/PATH with the token, check the status, and return the JSON."""
        response = self.http.request(method, f"/v2/{path}", json=body, headers=self.signed_in, **options)
        assert response.status_code == status, response.text
        return response.json() if response.content else None

    def cli(self, *arguments, env=None, fails=False, **options):
        """Run a command that finds this agent by its data folder, and check how it ends.

        Only a function's own traceback may be printed, which comes after that function's name.
        """
        result = run_slimfn(*arguments, env={"SLIMFN_DATA_DIR": str(self.data_dir), **(env or {})}, **options)
        assert (result.returncode != 0) == fails, result.stderr
        assert not re.search(r"(?<!: )Traceback", str(result.stderr)), result.stderr
        return result

    def start_cli(self, *arguments):
        """The same, as a `Program` whose output can be read while it runs."""
        return Program(SLIMFN, *arguments, env={"SLIMFN_DATA_DIR": str(self.data_dir)})

    def history(self, name):
        """Its revisions, the oldest first."""
        return self.api("GET", f"functions/{name}/revisions")["items"][::-1]

    def make_token(self, name, *scopes, **fields):
        return self.api("POST", "tokens", {"name": name, "scopes": scopes, **fields})["token"]

    def start_call(self, target, method="POST", **options):
        """Like `call`, but return a future at once."""
        return self.start(method, f"/function/{target}", **options)

    def start(self, method, path, **options):
        return self._callers.submit(self.http.request, method, path, **options)

    def hold(self, name, gate):
        """Start a call that keeps a replica of the probe busy until the file `gate` exists."""
        mark = unique("call")
        call = self.start_call(f"{name}?act=hold&until={gate}", content=mark)
        self.wait_for_line("holding", mark)
        return call

    def invoke_path(self, name):
        """The /invoke/<id> that is printed after the function's own URL."""
        pattern = re.compile(rf"/function/{re.escape(name)}\s.*?(/invoke/\w+)\s", re.DOTALL)
        return wait_until(lambda: pattern.search(self.output), f"the URLs of {name}")[1]

    def dashboard_link(self):
        return self.api("POST", "dashboard/links")["url"]

    def replicas(self, name):
        return self.http.get(f"/status-function/{name}").json()["NumberReady"]

    def metrics(self):
        """Each series of /metrics, as it is spelt there, and its value."""
        lines = (line.rpartition(" ") for line in self.http.get("/metrics").text.splitlines())
        return {series: float(value) for series, _, value in lines if not series.startswith("#")}
