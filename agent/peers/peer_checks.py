"""Checking a draft on the other agents, each of which then has a warm replica when the change reaches it.

`POST /check/ID` answers once the check is over. The candidates stay until `POST /settle/ID`, or a timeout.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, closing
from functools import partial

import msgspec
import trio
from msgspec import Raw, Struct

from agent.catalog.catalog import Catalog, Draft
from agent.catalog.contents import Change
from agent.catalog.tables import TABLES
from agent.errors import StorageUnavailable, UserError
from agent.functions.model import Record
from agent.http.client import round_trip
from agent.http.connection import ClientConnection
from agent.http.exchange import Exchange
from agent.http.messages import (
    HttpError,
    Request,
    Response,
    ServerFault,
    json_response,
    read_all,
    watch_caller,
)
from agent.http.router import Route, segments
from agent.ids import new_id
from agent.observability.capture import CapturedLine, capturing, line_buffer
from agent.observability.log import about, log
from agent.peers.membership_and_leader import Membership, PeerState
from agent.rollouts.check import Failure
from agent.rollouts.service import PeerCheck, Rollouts
from agent.settings import MIB, Limits
from agent.tasks import in_background, plain_nursery

_MAX_MESSAGE = 32 * MIB
_CONNECT_TIMEOUT = 5
_SETTLE_TIMEOUT = 5
_POLL = 0.5
_KINDS = {table: kind for kind, table in TABLES.items()}


class _Question(Struct):
    put: list[tuple[str, Raw]]  # each record with its table's name
    remove: list[tuple[str, Raw]]
    named: list[str]


class _Answer(Struct):
    failures: list[Failure]
    lines: list[CapturedLine]


class PeerChecks:
    """Both ends: asking the others, and answering them."""

    def __init__(
        self,
        nursery: trio.Nursery,
        membership: Membership,
        catalog: Catalog,
        rollouts: Rollouts,
        secret: str,
        limits: Limits,
    ) -> None:
        self._nursery = nursery
        self._membership = membership
        self._catalog = catalog
        self._rollouts = rollouts
        self._secret = secret
        self._longest_hold = limits.prepare_timeout + 2 * limits.start_timeout
        self._held: dict[str, trio.Event] = {}

    def routes(self, admit: Callable[[Exchange], None]) -> dict[str, Route]:
        async def route(
            answer: Callable[[Exchange, str], Awaitable[None]], exchange: Exchange, rest: bytes
        ) -> None:
            admit(exchange)
            await answer(exchange, segments(exchange, rest, 1)[0])

        return {"check": partial(route, self._answer_check), "settle": partial(route, self._answer_settle)}

    @asynccontextmanager
    async def ask(self, draft: Draft, named: Collection[str]) -> AsyncIterator[PeerCheck]:
        await self._membership.heartbeat()  # one may have joined since the last
        check = _Asking(self._membership, self._secret, draft, named)
        try:
            yield check
        finally:
            with trio.move_on_after(_SETTLE_TIMEOUT, shield=True):
                await check.settle()

    async def _answer_check(self, exchange: Exchange, check_id: str) -> None:
        try:
            question = msgspec.json.decode(await read_all(exchange.body, _MAX_MESSAGE), type=_Question)
            change = Change(_decoded(question.put), _decoded(question.remove))
            draft = await self._catalog.draft(lambda contents: change)
        except (UserError, msgspec.DecodeError, KeyError) as error:
            raise HttpError(400, str(error)) from error
        async with in_background(partial(watch_caller, exchange.gone)):
            answer = await self._nursery.start(self._hold, check_id, draft, question.named)
        await exchange.respond(json_response(answer))

    async def _hold(
        self, check_id: str, draft: Draft, named: list[str], task_status: trio.TaskStatus[_Answer]
    ) -> None:
        settled = self._held[check_id] = trio.Event()
        try:
            with self._rollouts.checking(draft, named) as check:
                with capturing(lines := line_buffer()):
                    failures = await check.run(draft.specs, skip_shared=True)
                failed = {failure.function for failure in failures}
                task_status.started(_Answer(failures, [line for line in lines if line.function in failed]))
                with trio.move_on_after(self._longest_hold):
                    await settled.wait()
        finally:
            del self._held[check_id]

    async def _answer_settle(self, exchange: Exchange, check_id: str) -> None:
        try:
            await self._catalog.refresh()
        finally:
            if check_id in self._held:
                self._held[check_id].set()
        await exchange.respond(json_response(None))


class _Asking(PeerCheck):
    def __init__(self, membership: Membership, secret: str, draft: Draft, named: Collection[str]) -> None:
        self._id = new_id()
        self._membership = membership
        self._secret = secret
        self._peers = {agent_id: state for agent_id, state in membership.peers.items() if not state.draining}
        self._label = draft.specs[0].label if draft.specs else ""
        self._question = _Question(_encoded(draft.change.put), _encoded(draft.change.remove), list(named))
        self._failures: list[Failure] = []

    async def run(self) -> list[Failure]:
        async with plain_nursery() as nursery:
            for agent_id, state in self._peers.copy().items():
                nursery.start_soon(self._check_on, agent_id, state)
        return self._failures

    async def settle(self) -> None:
        async def tell(state: PeerState) -> None:
            try:
                await self._post(state, "settle", b"")
            except StorageUnavailable as error:  # it follows the catalog by itself too
                log.warning("the agent %s may switch late: %s", state.host, error, extra=about(self._label))

        async with plain_nursery() as nursery:
            for state in self._peers.values():
                nursery.start_soon(tell, state)

    async def _check_on(self, agent_id: str, state: PeerState) -> None:
        """An agent that is sick or of an older release must not prevent a deploy."""

        async def notice_silence() -> None:
            while agent_id in self._membership.peers:  # noqa: ASYNC110
                await trio.sleep(_POLL)
            raise StorageUnavailable("it has fallen silent")

        name = f"{state.host}:{state.port}"
        try:
            async with in_background(notice_silence):
                data = await self._post(state, "check", msgspec.json.encode(self._question))
            answer = msgspec.json.decode(data, type=_Answer)
        except (StorageUnavailable, msgspec.DecodeError) as error:
            del self._peers[agent_id]
            log.warning("not checked on the agent %s: %s", name, error, extra=about(self._label))
            return
        for line in answer.lines:
            log.info("on %s: %s", name, line.text, extra=about(line.function))
        self._failures += (Failure(each.function, each.message, name) for each in answer.failures)

    async def _post(self, state: PeerState, route: str, body: bytes) -> bytes:
        answer = b""

        async def read(response: Response) -> None:
            nonlocal answer
            answer = await read_all(response.body, _MAX_MESSAGE)
            if response.status != 200:
                raise ServerFault(f"it answered {response.status} {answer[:300].decode(errors='replace')}")

        headers = [(b"Host", b"agent"), (b"Authorization", f"Bearer {self._secret}".encode())]
        try:
            with trio.fail_after(_CONNECT_TIMEOUT):
                stream = await trio.open_tcp_stream(state.host, state.port)
            with closing(ClientConnection(stream, Limits.max_head)) as connection:
                await round_trip(
                    connection, Request(b"POST", f"/{route}/{self._id}".encode(), headers, body), read
                )
        except (OSError, trio.TooSlowError, ServerFault, HttpError) as error:
            raise StorageUnavailable(str(error) or "it cannot be reached") from error
        return answer


def _encoded(records: tuple[Record, ...]) -> list[tuple[str, Raw]]:
    return [(TABLES[type(record)], Raw(msgspec.json.encode(record))) for record in records]


def _decoded(entries: list[tuple[str, Raw]]) -> tuple[Record, ...]:
    return tuple(msgspec.json.decode(document, type=_KINDS[table]) for table, document in entries)
