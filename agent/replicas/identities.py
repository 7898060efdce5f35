"""The running replicas as callers: which one a credential or an address belongs to, and if it is trusted."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# By this a credential is known as ours, and kept from functions, even after its replica has gone.
CREDENTIAL_PREFIX = "slimfn-replica-"


@dataclass(frozen=True, eq=False)
class ReplicaIdentity:
    function_id: str
    trusted: bool


class ReplicaIdentities:
    def __init__(self) -> None:
        self._by_digest: dict[bytes, ReplicaIdentity] = {}  # so that the time of a lookup tells nothing
        self._holders: Counter[bytes] = Counter()
        self._by_address: dict[str, dict[ReplicaIdentity, Callable[[], bool]]] = {}

    def by_credential(self, credential: bytes) -> ReplicaIdentity | None:
        return self._by_digest.get(hashlib.sha256(credential).digest())

    def by_address(self, address: str) -> ReplicaIdentity | None:
        """If several claim it, we cannot tell which is still there, so the least trusted counts."""
        claims = self._by_address.get(address, {})
        living = (identity for identity, ended in claims.items() if not ended())
        return min(living, key=lambda identity: identity.trusted, default=None)

    @contextmanager
    def credential(self, identity: ReplicaIdentity) -> Iterator[str]:
        credential = CREDENTIAL_PREFIX + secrets.token_hex(24)
        self._by_digest[hashlib.sha256(credential.encode()).digest()] = identity
        with self.holding(credential):
            yield credential

    @contextmanager
    def holding(self, credential: str) -> Iterator[None]:
        """A credential is good until its last holder ends. One that has ended is not made good again."""
        digest = hashlib.sha256(credential.encode()).digest()
        self._holders[digest] += 1
        try:
            yield
        finally:
            self._holders[digest] -= 1
            if not self._holders[digest]:
                del self._holders[digest]
                self._by_digest.pop(digest, None)

    @contextmanager
    def living_at(
        self, identity: ReplicaIdentity, addresses: Iterable[str], ended: Callable[[], bool]
    ) -> Iterator[None]:
        """Once it has `ended`, its addresses count for nothing: the engine may give them to another."""
        claimed = set(addresses)
        for address in claimed:
            self._by_address.setdefault(address, {})[identity] = ended
        try:
            yield
        finally:
            for address in claimed:
                del self._by_address[address][identity]
                if not self._by_address[address]:
                    del self._by_address[address]
