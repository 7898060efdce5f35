"""Requests to the API server, within one namespace.

They go through our own HTTP client. lightkube's watch sleeps on asyncio, and starts afresh after
a 410 without saying so, which would lose the deletions in the gap.
"""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any
from urllib.parse import urlencode, urlsplit

import msgspec
import trio

from agent import __version__
from agent.errors import UserError
from agent.http.client import round_trip
from agent.http.connection import ClientConnection
from agent.http.messages import HttpError, Request, Respond, Response, ServerFault, pieces_of, read_all
from agent.runtimes.kubernetes.credentials import Credentials
from agent.settings import MIB, Limits

_TIMEOUT = 15
_WATCH_SECONDS = 60  # short, since only its end shows that a silent connection was still alive
_MAX_ANSWER = 64 * MIB
_MOST_WRITES = 8
_OUT_OF_REACH = 5  # seconds of failed requests


class ApiError(UserError):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status  # 0 if the server was not reached

    @property
    def is_outdated(self) -> bool:
        """Whether we acted on an old view, which mends itself."""
        return self.status in (404, 409)

    @property
    def is_final(self) -> bool:
        return self.status in (400, 403, 422)


class Api:
    def __init__(self, credentials: Credentials, namespace: str, leads: Callable[[], bool]) -> None:
        self.namespace = namespace
        self._credentials = credentials
        self._leads = leads
        self._server = urlsplit(credentials.server)
        self._writes = trio.CapacityLimiter(_MOST_WRITES)
        self._unreached_since = math.inf

    def is_within_reach(self) -> bool:
        return trio.current_time() < self._unreached_since + _OUT_OF_REACH

    async def page(self, plural: str, size: int, after: str) -> bytes:
        query = {"limit": size, **({"continue": after} if after else {})}
        return await self._ask("GET", f"{plural}?{urlencode(query)}")

    def for_any_agent(self) -> "Api":
        """For the writes that need no leader, since no other agent would do otherwise."""
        return Api(self._credentials, self.namespace, lambda: True)

    async def log(self, pod: str, container: str, *, previous: bool) -> str:
        query = {
            "container": container,
            "tailLines": 200,
            "limitBytes": MIB,
            "previous": str(previous).lower(),
        }
        return (await self._ask("GET", f"pods/{pod}/log?{urlencode(query)}")).decode(errors="replace")

    async def create(self, plural: str, content: dict[str, Any]) -> None:
        await self._write("POST", plural, content)

    async def put_secret(self, content: dict[str, Any]) -> None:
        """With no version, since we may not read Secrets. The server allows that for this kind."""
        try:
            await self.create("secrets", content)
        except ApiError as error:
            if error.status != 409:
                raise
            await self.replace("secrets", content["metadata"]["name"], content)

    async def replace(self, plural: str, name: str, content: dict[str, Any]) -> None:
        await self._write("PUT", f"{plural}/{name}", content)

    async def delete_deployment(self, name: str, uid: str | None = None) -> None:
        """With its Secret, if it has one and the Role lets us have such."""
        try:
            await self._write("DELETE", f"secrets/{name}", {})
        except ApiError as error:
            if error.status not in (403, 404):
                raise
        await self._write("DELETE", f"deployments/{name}", {"preconditions": {"uid": uid}} if uid else {})

    async def scale(self, plural: str, name: str, replicas: int) -> None:
        await self._write("PATCH", f"{plural}/{name}/scale", {"spec": {"replicas": replicas}})

    async def watch(
        self, plural: str, version: str, on_open: Callable[[], None], on_line: Callable[[bytes], None]
    ) -> None:
        """Returns when the server ends the watch, as it does regularly."""

        async def read(response: Response) -> None:
            on_open()
            pending = b""
            async for piece in pieces_of(response.body):
                *lines, pending = (pending + piece).split(b"\n")
                if len(pending) > _MAX_ANSWER:
                    raise ServerFault("an event with no end")
                for line in filter(None, lines):
                    on_line(line)

        query = {"resourceVersion": version, "timeoutSeconds": _WATCH_SECONDS, "allowWatchBookmarks": "true"}
        await self._send(
            "GET", f"{plural}?watch=true&{urlencode(query)}", b"", read, _WATCH_SECONDS + _TIMEOUT
        )

    async def _write(self, method: str, path: str, content: dict[str, Any]) -> None:
        async with self._writes:
            if not self._leads():  # it may have waited long for its turn
                raise ApiError("another agent leads now", 409)
            await self._ask(method, path, msgspec.json.encode(content))

    async def _ask(self, method: str, path: str, body: bytes = b"") -> bytes:
        answer = b""

        async def read(response: Response) -> None:
            nonlocal answer
            answer = await read_all(response.body, _MAX_ANSWER)

        await self._send(method, path, body, read, _TIMEOUT)
        return answer

    async def _send(self, method: str, path: str, body: bytes, read: Respond, seconds: float) -> None:
        async def check(response: Response) -> None:
            self._unreached_since = math.inf
            if response.status >= 300:
                raise refusal(response.status, await read_all(response.body, MIB))
            await read(response)

        try:
            with trio.fail_after(seconds):
                try:
                    return await self._exchange(await self._request(method, path, body), check)
                except ApiError as error:
                    if error.status != 401:
                        raise
                self._credentials.authorization.forget()
                return await self._exchange(await self._request(method, path, body), check)
        except (trio.TooSlowError, trio.BrokenResourceError, OSError, ServerFault, HttpError) as error:
            self._unreached_since = min(self._unreached_since, trio.current_time())
            cause: object = f"no answer in {seconds:g} s" if isinstance(error, trio.TooSlowError) else error
            if isinstance(error, OSError | trio.BrokenResourceError):
                cause = error.__cause__ or error
            raise ApiError(f"Kubernetes at {self._credentials.server} cannot be reached: {cause}") from error

    async def _request(self, method: str, path: str, body: bytes) -> Request:
        group = "api/v1" if path.startswith(("pods", "secrets")) else "apis/apps/v1"
        headers = {
            "Host": self._server.netloc,
            "Accept": "application/json",
            "User-Agent": f"slimfn/{__version__}",
            "Content-Type": "application/merge-patch+json" if method == "PATCH" else "application/json",
            "Authorization": await self._credentials.authorization.value(),
        }
        target = f"{self._server.path.rstrip('/')}/{group}/namespaces/{self.namespace}/{path}"
        pairs = [(name.encode(), value.encode()) for name, value in headers.items() if value]
        return Request(method.encode(), target.encode(), pairs, body)

    async def _exchange(self, request: Request, on_response: Respond) -> None:
        host, secure = self._server.hostname or "", self._server.scheme == "https"
        stream = await trio.open_tcp_stream(host, self._server.port or (443 if secure else 80))
        secured = (
            trio.SSLStream(stream, self._credentials.tls, server_hostname=host, https_compatible=True)
            if secure
            else None
        )
        with closing(ClientConnection(secured or stream, Limits.max_head)) as connection:
            if secured:
                await secured.do_handshake()  # apart, so that a bad certificate is named as that
            await round_trip(connection, request, on_response)


class Status(msgspec.Struct):
    code: int = 0
    message: str = ""


def refusal(status: int, body: bytes) -> ApiError:
    message = ""
    with suppress(msgspec.DecodeError):
        message = msgspec.json.decode(body, type=Status).message[:1000]
    advice = {
        401: " Check the agent's credentials.",
        403: " `slimfn manifests` prints the Role that it needs.",
    }
    return ApiError(f"Kubernetes answered {status}: {message.rstrip('.')}.{advice.get(status, '')}", status)
