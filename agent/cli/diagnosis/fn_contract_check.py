"""Running a function against each rule of Fn's container contract.

Breaking a rule is a failure if calls would then fail under slimfn, and otherwise a warning.
"""

import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from pathlib import Path

import trio

from agent.cli.diagnosis.findings import Finding
from agent.dispatch.call import Call, CallError
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.http import sockets
from agent.http.client import round_trip
from agent.http.connection import ClientConnection
from agent.http.messages import Response, ServerFault, discard
from agent.replicas import fn_socket
from agent.replicas.fn import LISTEN_DEADLINE
from agent.replicas.fn_contract import decode_answer, encode_call
from agent.replicas.instance import Instance, ending_of
from agent.runtimes.launch import Launch, Launcher
from agent.runtimes.local import LocalReplicas, open_local_replicas
from agent.runtimes.output import Output
from agent.runtimes.socket_folders import socket_folder
from agent.settings import Settings
from agent.storage.data_folder import claim
from fdk import wire

_IDLE_SECONDS = 2
_UNWRAPPED = (b"content-length", b"date", b"server")  # what HTTP servers add by themselves


class Rule(Enum):
    LISTENS = f"listens on FN_LISTENER within {LISTEN_DEADLINE} s", True
    SOCKET = "FN_LISTENER is a socket, or a link to one in the same folder", True
    MODE = "the socket's mode is at least 0666", True
    READY = "the socket is usable as soon as its name appears", False
    CALL = "answers POST /call with 200, 502 or 504", True
    KEEP_ALIVE = "keeps the connection open after a call", False
    CHUNKED = "accepts a chunked request", True
    STATUS = "gives a valid Fn-Http-Status, if any, for an HTTP request", True
    HEADERS = "prefixes its headers with Fn-Http-H- for an HTTP request", False
    IDLE = f"keeps a connection that is idle for {_IDLE_SECONDS} s", False
    RECONNECT = "answers on a new connection", True
    REMOVES = "removes its socket when it is stopped", False
    NEEDS_LISTENER = "exits with an error when FN_LISTENER is missing", False
    NEEDS_PREFIX = "exits with an error when FN_LISTENER lacks unix:", False

    def __init__(self, text: str, required: bool) -> None:
        self.text = text
        self.required = required


async def check_function(spec: FunctionSpec, settings: Settings, payload: bytes) -> list[Finding]:
    if spec.speaks_http:
        raise UserError(f"{spec.label} has `protocol: http`, so Fn's contract does not apply to it")
    with tempfile.TemporaryDirectory() as scratch, claim(Path(scratch)) as data:
        async with open_local_replicas(settings, data) as replicas:
            try:
                return await _ContractCheck(spec, replicas, await replicas.launcher(spec), payload).run()
            except CallError as error:
                raise UserError(str(error)) from error
            finally:
                if spec.source and replicas.uses_containers(spec):
                    with trio.CancelScope(shield=True), suppress(UserError):
                        await replicas.containers.remove_built_images(spec)


class _ContractCheck:
    def __init__(
        self, spec: FunctionSpec, replicas: LocalReplicas, launcher: Launcher, payload: bytes
    ) -> None:
        self._spec = spec
        self._replicas = replicas
        self._launcher = launcher
        self._payload = payload
        self._limits = replicas.settings.limits
        self._problems: dict[Rule, str] = {}  # for each rule that was tested; empty if it was kept
        self._notes: dict[Rule, str] = {}

    async def run(self) -> list[Finding]:
        async with socket_folder(self._replicas.socket_root) as folder:
            async with self._launcher(await self._launch(folder, {})) as instance:
                connection = await self._wait_listening(instance, folder)
                survived = connection is not None and await self._try_calls(instance, folder, connection)
            if survived:
                left = await trio.to_thread.run_sync(os.path.lexists, folder / fn_socket.SOCKET_NAME)
                self._problems[Rule.REMOVES] = "it was still there after SIGTERM" if left else ""
        if connection:  # else its exit would prove nothing
            await self._try_bad_listener(Rule.NEEDS_LISTENER, None)
            await self._try_bad_listener(Rule.NEEDS_PREFIX, "no-such-folder/lsnr.sock")
        return [self._finding(rule) for rule in Rule]

    def _finding(self, rule: Rule) -> Finding:
        if (problem := self._problems.get(rule)) is None:
            return Finding("skip", rule.text)
        if problem:
            return Finding("FAIL" if rule.required else "warn", rule.text, problem)
        return Finding("ok", rule.text, self._notes.get(rule, ""))

    async def _launch(self, folder: Path, overrides: Mapping[str, str | None]) -> Launch:
        output = Output(self._spec.label, self._limits.max_log_line)
        return Launch(folder, await self._replicas.environment(self._spec), output, overrides)

    async def _wait_listening(self, instance: Instance, folder: Path) -> ClientConnection | None:
        started, early = trio.current_time(), ""
        while not instance.ended.is_set():
            try:
                connection = await self._connect(folder)
            except fn_socket.IllegalSocket as error:
                self._problems[Rule.SOCKET] = str(error)
                return None
            except fn_socket.NotReady as error:
                if trio.current_time() - started >= LISTEN_DEADLINE:
                    self._problems[Rule.MODE if isinstance(error, fn_socket.WrongMode) else Rule.LISTENS] = (
                        str(error)
                    )
                    return None
                if not isinstance(error, fn_socket.NoSocket):
                    early = f"at first {error}. slimfn waits that out, but Fn does not."
                await trio.sleep(0.002)
            else:
                self._problems |= {Rule.LISTENS: "", Rule.SOCKET: "", Rule.MODE: "", Rule.READY: early}
                self._notes[Rule.LISTENS] = f"after {trio.current_time() - started:.2f} s"
                return connection
        self._problems[Rule.LISTENS] = f"it {instance.ending} first"
        return None

    async def _try_calls(self, instance: Instance, folder: Path, connection: ClientConnection) -> bool:
        """Whether it answered them all."""
        direct = Call(b"POST", b"http://localhost/check", b"/", b"", [], self._payload, direct=True)
        direct.headers.append((b"Content-Type", b"application/json"))
        for rule, call in (
            (Rule.CALL, direct),
            (Rule.CHUNKED, replace(direct, body=_Chunks(self._payload))),
            (Rule.STATUS, replace(direct, direct=False)),
            (Rule.RECONNECT, direct),
        ):
            try:
                if rule is not Rule.CALL:
                    connection = await self._next_connection(rule, folder, connection)
                await self._call(rule, call, connection)
            except (ServerFault, fn_socket.NotReady, fn_socket.IllegalSocket) as error:
                ending = await ending_of(instance, patience=0.5)
                self._problems[rule] = f"it {ending}" if ending else str(error)
                connection.close()
                return False
        connection.close()
        return True

    async def _next_connection(self, rule: Rule, folder: Path, last: ClientConnection) -> ClientConnection:
        await trio.sleep(_IDLE_SECONDS if rule is Rule.RECONNECT else 0.1)
        is_open = last.reusable and not sockets.is_readable(last.stream)
        if rule is Rule.CHUNKED:
            self._problems[Rule.KEEP_ALIVE] = "" if is_open else "each call will pay for a new one"
        elif rule is Rule.RECONNECT and not self._problems[Rule.KEEP_ALIVE]:
            self._problems[Rule.IDLE] = "" if is_open else "it has a timeout of its own"
        if is_open and rule is not Rule.RECONNECT:
            last.start_next_cycle()
            return last
        last.close()
        return await self._connect(folder)

    async def _call(self, rule: Rule, call: Call, connection: ClientConnection) -> None:
        async def judge(answer: Response) -> None:
            await discard(answer.body)
            try:
                decode_answer(call, answer)
            except CallError:
                self._notes[rule] = f"the handler itself failed, with {answer.status}; --data sets its input"
            else:
                if not call.direct:
                    self._problems[Rule.HEADERS] = _lost_headers(answer)

        seconds = self._spec.clocks().run
        with trio.move_on_after(seconds):
            await round_trip(connection, encode_call(call, time.time() + seconds), judge)
            self._problems[rule] = ""
            return
        raise ServerFault(f"there was no whole answer within its timeout of {seconds:g} s")

    async def _try_bad_listener(self, rule: Rule, listener: str | None) -> None:
        async with (
            socket_folder(self._replicas.socket_root) as folder,
            self._launcher(await self._launch(folder, {"FN_LISTENER": listener})) as instance,
        ):
            ending = await ending_of(instance, patience=LISTEN_DEADLINE)
            self._problems[rule] = {None: "it kept running", "exited with code 0": "its exit code was 0"}.get(
                ending, ""
            )
            instance.kill()

    async def _connect(self, folder: Path) -> ClientConnection:
        return ClientConnection(await fn_socket.connect(folder), self._limits.max_head)


def _lost_headers(answer: Response) -> str:
    bare = [name for name, _ in wire.unwrap(wire.end_to_end(answer.headers))[1]]
    lost = [name.decode() for name in bare if not name.lower().startswith((b"fn-", *_UNWRAPPED))]
    return f"callers will not get {', '.join(lost)}" if lost else ""


class _Chunks:
    length: int | None = None

    def __init__(self, data: bytes) -> None:
        self._pieces = [data[1:], data[:1]]

    async def read(self) -> bytes:
        return self._pieces.pop() if self._pieces else b""
