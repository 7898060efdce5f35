"""The tokens that the agent accepts. Only their digests are stored, and no call waits for the database."""

import hashlib
import math
import secrets
import time
from collections.abc import Callable
from functools import partial

import msgspec
import trio
from msgspec import Struct

from agent.errors import Conflict, NotFound, suggestion
from agent.observability.log import log
from agent.storage.damaged_rows import UNREADABLE, Damage
from agent.storage.database import Database, Transaction

# By this a token is known as ours, and kept from functions, even after it has been revoked.
TOKEN_PREFIX = "slimfn-token-"
MAIN = "main"  # the name of the one in the file `token`
ADMIN, READ = "admin", "read"
ANY_WORKER = "any worker"  # the scope of the one in the file `worker-token`

_EXPIRY_CHECK = 10  # the wall clock can jump


class Token(Struct, frozen=True, omit_defaults=True):
    """These are stored as JSON, so a field may be added, with a default, but never renamed."""

    name: str
    digest: str
    scopes: tuple[str, ...]
    created_at: float = 0
    expires_at: float | None = None
    meanings: dict[str, str] = {}  # the qualified name that each function's name had when it was made


class Tokens:
    def __init__(
        self, database: Database, main: str, worker: str, clock: Callable[[], float] = time.time
    ) -> None:
        self.clock = clock
        self.named: dict[str, Token] = {}
        self._database = database
        self._shared_secrets = main, worker
        self._by_digest: dict[str, Token] = {}  # so that the time of a lookup tells nothing
        self._damaged: set[Damage] = set()
        self._changed = trio.Event()
        self._reloading = trio.Lock()

    @property
    def main(self) -> Token:
        return self._by_digest[digest_of(self._shared_secrets[0].encode())]

    async def open(self) -> None:
        async with self._reloading:
            self._take(*await self._database.transact(load, durable=False))

    def find(self, secret: bytes) -> Token | None:
        token = self._by_digest.get(digest_of(secret)) if secret else None
        return token if token and self.is_valid(token) else None

    def is_valid(self, token: Token) -> bool:
        return token.digest in self._by_digest and self.clock() < (token.expires_at or math.inf)

    async def wait_until_invalid(self, token: Token) -> None:
        while self.is_valid(token):
            with trio.move_on_after(
                min(max(0, (token.expires_at or math.inf) - self.clock()), _EXPIRY_CHECK)
            ):
                await self._changed.wait()

    async def create(
        self, name: str, scopes: tuple[str, ...], lifetime: float | None, meanings: dict[str, str]
    ) -> tuple[Token, str]:
        """Returns the secret too, which cannot be had again."""
        secret, now = TOKEN_PREFIX + secrets.token_hex(24), self.clock()
        token = Token(name, digest_of(secret.encode()), scopes, now, lifetime and now + lifetime, meanings)
        await self._change(partial(_insert, token))
        return token, secret

    async def revoke(self, name: str) -> int:
        """Returns how many other agents have not confirmed it."""
        return await self._change(partial(_delete, name))

    async def _change(self, work: Callable[[Transaction], None]) -> int:
        def change(transaction: Transaction) -> tuple[list[Token], set[Damage]]:
            work(transaction)
            return load(transaction)

        async with self._reloading:
            self._take(*await self._database.transact(change))
        return 0

    def _take(self, tokens: list[Token], damaged: set[Damage]) -> None:
        for damage in damaged - self._damaged:
            log.error("%s. That token is refused.", damage)
        main, worker = (digest_of(secret.encode()) for secret in self._shared_secrets)
        self.named, self._damaged = {token.name: token for token in tokens}, damaged
        everyone = *tokens, Token("", worker, (ANY_WORKER,)), Token(MAIN, main, (ADMIN,))
        self._by_digest = {token.digest: token for token in everyone}
        self._changed.set()
        self._changed = trio.Event()


def digest_of(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()


def load(transaction: Transaction) -> tuple[list[Token], set[Damage]]:
    tokens, damaged = [], set()
    for name, document in transaction.execute("SELECT name, document FROM tokens ORDER BY name"):
        try:
            if (token := msgspec.json.decode(document, type=Token)).name != name:
                raise ValueError("its document has another name")
            tokens.append(token)
        except UNREADABLE as error:
            damaged.add(Damage.of("tokens", name, error))
    return tokens, damaged


def _insert(token: Token, transaction: Transaction) -> None:
    if token.name == MAIN or transaction.execute("SELECT 1 FROM tokens WHERE name = ?", [token.name]):
        raise Conflict(f"a token is named {token.name!r} already. Choose another name.")
    transaction.execute("INSERT INTO tokens VALUES (?, ?)", [token.name, msgspec.json.encode(token).decode()])


def _delete(name: str, transaction: Transaction) -> None:
    if name == MAIN:
        raise Conflict(
            "the main token cannot be revoked. Write a new value into the file `token`, and restart."
        )
    known = [each for (each,) in transaction.execute("SELECT name FROM tokens")]
    if name not in known:
        raise NotFound(f"no token is named {name[:100]!r}.{suggestion(name[:100], known)}")
    transaction.execute("DELETE FROM tokens WHERE name = ?", [name])
