"""A replica that is a plain web server: several calls at a time, over connections that are kept."""

from collections import deque
from contextlib import closing, suppress
from typing import NoReturn

import trio

from agent.dispatch.call import Call, Failed, NotDelivered, TimedOut
from agent.http import sockets
from agent.http.client import NotSent, round_trip
from agent.http.connection import ClientConnection
from agent.http.messages import Request, Respond, Response, ServerFault, ServerGone, lists, without
from agent.http.tunnel import UPGRADE_HEADERS, End, Switched, Tunnel
from agent.http.upgrade_codec import SWITCHING_PROTOCOLS
from agent.replicas.fn_contract import platform_headers, request_headers, without_reserved_headers
from agent.replicas.instance import Instance, ending_of, failure
from agent.tasks import Alarm, in_background
from fdk import wire

# Below the keep-alive of common servers (gunicorn's is 2 s), so that none closes as we send.
IDLE_CONNECTION_TIMEOUT = 1
_PROBE_TIMEOUT = 2
_CONNECT_TIMEOUT = 10


class WebReplica:
    def __init__(self, instance: Instance, address: tuple[str, int], capacity: int, max_head: int) -> None:
        self.name = instance.name
        self.capacity = capacity
        self.lost = trio.Event()
        self._instance = instance
        self._address = address
        host, port = address
        self.host = None if host == "127.0.0.1" else host
        self._host = (b"Host", (f"[{host}]:{port}" if ":" in host else f"{host}:{port}").encode())
        self._max_head = max_head
        self._idle: deque[tuple[ClientConnection, float]] = deque()  # with expiry times; newest last
        self._idle_alarm = Alarm()
        self._end_reported = False

    @property
    def ended_unprompted(self) -> bool:
        return self._instance.ended.is_set() and not self._end_reported

    async def wait_ready(self, path: str | None, seconds: float) -> None:
        """Wait until it accepts a connection or, given a `path`, answers there with 2xx or 3xx."""
        started, problem = trio.current_time(), "it did not answer"
        with trio.move_on_after(seconds):
            while not self._instance.ended.is_set():
                with trio.move_on_after(_PROBE_TIMEOUT):
                    if not (problem := await self._probe(path)):
                        return
                await trio.sleep(min(0.005 + (trio.current_time() - started) / 20, 0.25))
            raise Failed(f"the function {self._instance.ending} before it was ready")
        raise TimedOut(f"the function was not ready within {seconds:g} s: {problem}")

    async def maintain(self) -> None:
        try:
            async with in_background(self._close_idle_connections):
                await self._instance.ended.wait()
        finally:
            self.lost.set()
            while self._idle:
                self._idle.pop()[0].close()

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        async def deliver(answer: Response) -> None:
            await respond(Response(answer.status, wire.end_to_end(answer.headers), answer.body))

        if call.websocket:
            await self._send(self._request(call, deadline), respond, upgrading=True)
        else:
            await self._send(self._request(call, deadline), deliver)

    def _request(self, call: Call, deadline: float) -> Request:
        headers = [
            self._host,
            *platform_headers(call, deadline),
            *without_reserved_headers(request_headers(call)),
        ]
        return Request(
            call.method, call.path + (b"?" + call.query if call.query else b""), headers, call.body
        )

    async def _send(self, request: Request, deliver: Respond, *, upgrading: bool = False) -> None:
        try:
            await (self._upgrade if upgrading else self._exchange)(request, deliver)
        except ServerGone as fault:
            ending = await ending_of(self._instance, patience=0.5)
            self._end_reported = bool(ending)
            raise failure(ending or "closed its connection before its response was complete") from fault
        except ServerFault as fault:
            raise Failed(f"the function sent {fault}") from fault

    async def _exchange(self, request: Request, on_answer: Respond) -> None:
        while self._idle:
            connection, _ = self._idle.pop()
            if sockets.is_readable(connection.stream):  # only a close is due between calls
                connection.close()
                continue
            with suppress(NotSent):
                return await self._round_trip(connection, request, on_answer)
        return await self._round_trip(await self._connect_for_call(), request, on_answer)

    async def _upgrade(self, request: Request, respond: Respond) -> None:
        """On a connection of its own, which lasts until `respond` returns."""

        async def deliver(answer: Response) -> None:
            headers = wire.end_to_end(answer.headers)
            if answer.status != SWITCHING_PROTOCOLS:
                return await respond(Response(answer.status, headers, answer.body))
            if not lists(answer.headers, b"upgrade", b"websocket"):
                raise ServerFault("101 without `Upgrade: websocket`")
            headers = UPGRADE_HEADERS + without(headers, b"content-length")
            tunnel = Tunnel(End(connection.stream, connection.unparsed))
            return await respond(Switched(answer.status, headers, tunnel=tunnel))

        request.headers += UPGRADE_HEADERS
        with closing(await self._connect_for_call(upgrading=True)) as connection:
            await round_trip(connection, request, deliver)

    async def _connect_for_call(self, *, upgrading: bool = False) -> ClientConnection:
        try:
            return await self._connect(upgrading=upgrading)
        except OSError as error:
            self.lost.set()
            raise NotDelivered(f"the function stopped listening on port {self._address[1]}") from error

    async def _round_trip(self, connection: ClientConnection, request: Request, on_answer: Respond) -> None:
        try:
            await round_trip(connection, request, on_answer)
        finally:
            if connection.reusable and not self.lost.is_set():
                connection.start_next_cycle()
                self._idle.append((connection, expiry := trio.current_time() + IDLE_CONNECTION_TIMEOUT))
                self._idle_alarm.ring_by(expiry)
            else:
                connection.close()

    async def _probe(self, path: str | None) -> str:
        """What is wrong, or nothing."""
        try:
            connection = await self._connect()
        except OSError:
            return (
                f"nothing accepts connections on its port, {self._address[1]}. It must listen on $HOST:$PORT."
            )
        try:
            if path is None:
                return ""
            await connection.send_request(Request(b"GET", path.encode(), [self._host]))
            status = (await connection.receive_response()).status
            return "" if status < 400 else f"GET {path} gave {status}"
        except ServerFault as fault:
            return f"GET {path} failed: {fault}"
        finally:
            connection.close()

    async def _connect(self, *, upgrading: bool = False) -> ClientConnection:
        with trio.move_on_after(_CONNECT_TIMEOUT):  # nothing refuses at the address of a pod that is gone
            stream = await trio.open_tcp_stream(*self._address)
            return ClientConnection(stream, self._max_head, upgrading=upgrading)
        raise TimeoutError

    async def _close_idle_connections(self) -> NoReturn:
        while True:
            await self._idle_alarm.wait()
            while self._idle and self._idle[0][1] <= trio.current_time():
                self._idle.popleft()[0].close()
            if self._idle:
                self._idle_alarm.ring_by(self._idle[0][1])
