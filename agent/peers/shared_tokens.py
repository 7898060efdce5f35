"""The tokens of agents that share a database: one set opens them all, and a change reaches them all."""

import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

import trio

from agent.errors import UserError
from agent.observability.log import log
from agent.peers.membership_and_leader import Membership
from agent.settings import Settings
from agent.storage.data_folder import TOKEN_FILE, WORKER_TOKEN_FILE, DataFolder, read_secret, write_private
from agent.storage.database import Transaction
from agent.storage.postgres_primitives import lock, read_value, write_value
from agent.storage.tokens import Tokens, digest_of, load

_VERSION = _TOPIC = "tokens"
_RETIRED = "retired "  # and a digest
_CHECK_INTERVAL = 1
_PATIENCE = 5


class _TokenFile:
    """Beside it is the digest of what we last wrote there, which tells an edit from an outdated copy."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._digest_file = path.with_name(path.name + ".shared")

    def agree(self, transaction: Transaction) -> None:
        """An edited file replaces the database's value. This blocks, as do the others."""
        own, stored = read_secret(self.path), read_value(transaction, self.path.name)
        if stored and (own == stored or not self._is_edited()):
            return
        if read_value(transaction, _RETIRED + digest_of(own.encode())):
            advice = "Write a new value into it, or delete it to take the current one."
            raise UserError(f"{self.path} holds a token that has been replaced. {advice}")
        if stored:
            write_value(transaction, _RETIRED + digest_of(stored.encode()), "yes")
            _raise_version(transaction)
        write_value(transaction, self.path.name, own or secrets.token_hex(24))

    def take(self, value: str) -> None:
        if (own := read_secret(self.path)) != value:
            if self._is_edited():
                return  # it takes effect at the next start
            if own and not self._digest_file.exists():
                write_private(kept := self.path.with_name(self.path.name + ".replaced"), own + "\n")
                advice = "To change it for all agents, write a new value there and restart."
                log.warning("%s now holds the database's token, and %s the old. %s", self.path, kept, advice)
            write_private(self.path, value + "\n")
        if read_secret(self._digest_file) != digest_of(value.encode()):
            write_private(self._digest_file, digest_of(value.encode()) + "\n")

    def _is_edited(self) -> bool:
        own, written = read_secret(self.path), read_secret(self._digest_file)
        return bool(own and written) and digest_of(own.encode()) != written


class SharedTokens(Tokens):
    def __init__(self, membership: Membership, settings: Settings, data: DataFolder) -> None:
        super().__init__(membership.database, "", "", membership.clock)
        self.version = 0
        self._membership = membership
        self._heartbeats = trio.lowlevel.ParkingLot()
        membership.followers.append(self._heartbeats.unpark_all)
        self._given = settings.token, settings.worker_token
        self._files = [_TokenFile(data.path / name) for name in (TOKEN_FILE, WORKER_TOKEN_FILE)]

    async def open(self) -> None:
        def agree(transaction: Transaction) -> None:
            lock(transaction, _VERSION)
            for file in self._files:
                file.agree(transaction)

        await self._database.transact(agree)
        self._membership.notifications.send(_TOPIC)
        await self.reload()

    async def reload(self) -> None:
        def read(transaction: Transaction) -> tuple[int, list[str]]:
            return _read_version(transaction), [
                read_value(transaction, file.path.name) for file in self._files
            ]

        async with self._reloading:
            # The version first, so that what we hold is at least as new as what we tell the others.
            (version, values), named = await self._database.transact(
                lambda t: (read(t), load(t)), durable=False
            )
            self._shared_secrets = self._given[0] or values[0], self._given[1] or values[1]
            self._take(*named)
            self.version = version
            self._membership.publish_now()
            for file, value in zip(self._files, values, strict=True):
                try:
                    await trio.to_thread.run_sync(file.take, value)
                except OSError as error:
                    log.error("cannot write %s: %s", file.path, error.strerror)

    async def follow(self) -> NoReturn:
        await self._membership.notifications.poll(_TOPIC, _CHECK_INTERVAL, self._refresh)

    async def _refresh(self) -> None:
        if await self._database.transact(_read_version, durable=False) != self.version:
            await self.reload()

    async def _change(self, work: Callable[[Transaction], None]) -> int:
        """Returns once the other agents have it too, so that it holds on whichever is asked next."""
        version = await self._database.transact(partial(_versioned, work))
        self._membership.notifications.send(_TOPIC)
        await self.reload()
        with trio.move_on_after(_PATIENCE):
            await self._membership.heartbeat()  # one may have joined since the last
            while self._count_behind(version):
                await self._heartbeats.park()
        return self._count_behind(version)

    def _count_behind(self, version: int) -> int:
        return sum(peer.tokens_version < version for peer in self._membership.peers.values())


def _versioned(work: Callable[[Transaction], None], transaction: Transaction) -> int:
    lock(transaction, _VERSION)
    work(transaction)
    return _raise_version(transaction)


def _read_version(transaction: Transaction) -> int:
    return int(text) if (text := read_value(transaction, _VERSION)).isdecimal() else 0


def _raise_version(transaction: Transaction) -> int:
    write_value(transaction, _VERSION, str(version := _read_version(transaction) + 1))
    return version
