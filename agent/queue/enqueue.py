"""Storing a new queued call. Its caller gets 202 only once that is done."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from agent.dispatch.call import Call
from agent.functions.spec import FunctionSpec
from agent.http.messages import Body, HttpError, length_of
from agent.ids import new_uuid
from agent.queue import lifecycle
from agent.queue.idempotency import fingerprint_of, require_repeat, sender_of, with_sender
from agent.queue.large_bodies import write_piece
from agent.queue.lifecycle import Record, State, Try
from agent.queue.payloads import StoredRequest
from agent.queue.store import QueueStore
from agent.queue.transaction import QueueTransaction
from agent.settings import KIB
from agent.storage.database import Transaction
from agent.tasks import Batches

_INLINE = 32 * KIB
_PIECE = 256 * KIB
_CALLS_PER_COMMIT = 128
_SHARE = 3 / 4  # of the room that other functions leave, so that some is always left for them
_CLOCK_SLACK = 60


@dataclass(frozen=True, slots=True)
class EnqueueOptions:
    private: bool = False  # only those who may call the function may ask after it
    key: str | None = None
    identity: str = ""  # who the agent knows the caller to be, which a repeat must match
    failed: Sequence[Try] = ()  # the tries that an event has had already
    # Run in the commit that stores the call, which is left out unless this returns True.
    condition: Callable[[Transaction], bool] | None = None


@dataclass(frozen=True, slots=True)
class Enqueued:
    id: str
    repeated: bool  # the key had been used before, and this is that call's id


@dataclass(slots=True)
class _Entry:
    record: Record
    request: bytes
    options: EnqueueOptions


@dataclass(slots=True)
class _Upload:
    id: str
    function_id: str
    fingerprint: "hashlib._Hash | None"
    sender: str
    reserved: int = 0
    size: int = 0
    pieces: int = 0


class Enqueuer:
    def __init__(self, store: QueueStore, max_size: int, discard_body: Callable[[str], None]) -> None:
        self._store = store
        self._max_size = max_size
        self._discard_body = discard_body
        self._batches = Batches(self._commit, _CALLS_PER_COMMIT)
        self._reserved: Counter[str] = Counter()  # by function id
        self._all_reserved = 0
        self._last_due = 0.0

    async def accept(self, spec: FunctionSpec, call: Call, options: EnqueueOptions) -> Enqueued:
        """Raises `StorageUnavailable` or an `HttpError`, unless the call is on disk."""
        upload, stored = _Upload(new_uuid(), spec.fn.id, None, ""), None
        if options.key:
            upload.fingerprint, upload.sender = (
                fingerprint_of(call),
                sender_of(call.headers, options.identity),
            )
        try:
            # A repeat is answered even if the queue is full, and its body is not stored.
            if (key := options.key) and (first := await self._store.read(partial(_by_key, spec, key))):
                await self._receive(call.body, upload, keep=False)
                return _repeat(first, upload)
            self._require_space(spec.fn.id, length_of(call.body) or 0)  # only what has arrived is reserved
            entry = self._entry(
                spec, call, options, upload, await self._receive(call.body, upload, keep=True)
            )
            self._reserve(upload, entry.record.size)
            stored = await self._batches.submit(entry)
            return Enqueued(upload.id, False) if stored.id == upload.id else _repeat(stored, upload)
        finally:
            self._set_reserved(upload, 0)
            if upload.pieces and (stored is None or stored.id != upload.id):
                self._discard_body(upload.id)

    def _reserve(self, upload: _Upload, size: int) -> None:
        if size > upload.reserved:
            self._require_space(upload.function_id, size - upload.reserved)
            self._set_reserved(upload, size)

    def _set_reserved(self, upload: _Upload, size: int) -> None:
        self._all_reserved += size - upload.reserved
        self._reserved[upload.function_id] += size - upload.reserved
        upload.reserved = size
        if not self._reserved[upload.function_id]:
            del self._reserved[upload.function_id]

    def _require_space(self, function_id: str, size: int) -> None:
        everyones, its = self._store.sizes, self._store.sizes_of[function_id]
        own = its.total() - its[State.SUCCEEDED] + self._reserved[function_id]
        others = everyones.total() - everyones[State.SUCCEEDED] + self._all_reserved - own
        if own + size > (share := max(0, int((self._max_size - others) * _SHARE))):
            message = f"the queue has no room: this function may use {share} of its {self._max_size} bytes"
            message += " (--max-queue)"
            if dead := everyones[State.DEAD]:
                message += f", and dead letters take {dead}. `slimfn queue purge` removes them."
            raise HttpError(429, message, [(b"Retry-After", b"5")])

    async def _receive(self, body: Body, upload: _Upload, *, keep: bool) -> bytes:
        """Returns a small body. A large one goes into pieces."""
        buffer = bytearray()
        while True:
            piece, body = (body, b"") if isinstance(body, bytes) else (await body.read(), body)
            upload.size += len(piece)
            if upload.fingerprint:
                upload.fingerprint.update(piece)
            if keep:
                buffer += piece
            if len(buffer) >= _PIECE or (not piece and buffer and upload.size > _INLINE):
                self._reserve(upload, upload.size)
                upload.pieces += 1
                # A shared database may crash and return within one upload, less what was not durable.
                database, shared = self._store.database, bool(self._store.lease)
                await write_piece(database, upload.id, upload.pieces - 1, bytes(buffer), durable=shared)
                buffer.clear()
            if not piece:
                return bytes(buffer)

    def _entry(
        self, spec: FunctionSpec, call: Call, options: EnqueueOptions, upload: _Upload, body: bytes
    ) -> _Entry:
        request = StoredRequest(
            call.url,
            call.query,
            call.headers,
            upload.size,
            body,
            call.direct,
            call.occurrence,
            call.token_name,
            call.client,
        ).encode()
        if (now := self._store.clock()) <= self._last_due < now + _CLOCK_SLACK:
            now = math.nextafter(self._last_due, math.inf)
        self._last_due = now
        record = Record(
            id=upload.id,
            function_id=spec.fn.id,
            function=spec.label,
            method=call.method.decode(),
            path=call.path.decode(),
            event=call.event,
            private=options.private,
            key=options.key,
            fingerprint=upload.fingerprint.hexdigest() if upload.fingerprint else "",
            sender=upload.sender,
            accepted_at=now,
            request_size=len(request) + (upload.size if upload.pieces else 0),
            spooled=upload.pieces > 0,
            state=State.QUEUED,
            due=now,
        )
        for number, failed in enumerate(options.failed, 1):
            running = replace(record, state=State.RUNNING, tries=number)
            record = lifecycle.end_try(running, 0, failed, spec.slimfaas.configuration.default_publish)
        return _Entry(record, request, options)

    async def _commit(self, entries: list[_Entry]) -> list[Record]:
        return await self._store.transact(partial(_enter, entries), durable=True)


def _enter(entries: list[_Entry], tables: QueueTransaction) -> list[Record]:
    """For each entry its own record, or the earlier one that has its key."""
    records = []
    keyed: dict[tuple[str, str], Record] = {}
    for entry in entries:
        record = entry.record
        if record.key:
            key = record.function_id, record.key
            record = keyed.setdefault(key, tables.by_key(*key) or record)
        if record is entry.record and (
            not entry.options.condition or entry.options.condition(tables.transaction)
        ):
            tables.add(record, entry.request)
        records.append(record)
    tables.transaction.require_space(sum(len(entry.request) + lifecycle.OVERHEAD for entry in entries))
    return records


def _by_key(spec: FunctionSpec, key: str, tables: QueueTransaction) -> Record | None:
    first = tables.by_key(spec.fn.id, key)
    if first and not first.sender and (request := tables.requests([first]).get(first.id)):
        return with_sender(first, request)
    return first


def _repeat(first: Record, upload: _Upload) -> Enqueued:
    require_repeat(first, upload.fingerprint.hexdigest() if upload.fingerprint else "", upload.sender)
    return Enqueued(first.id, True)
