"""Bodies that are too large to hold in memory: rows of pieces, written and read one at a time.

They are in the database and not in files so that the commit which accepts a call covers its body.
"""

from agent.http.messages import HttpError
from agent.storage.database import Database, Transaction

_PIECES_PER_DELETION = 16  # a large body goes in steps, as each holds up all other commits


async def write_piece(database: Database, call_id: str, position: int, data: bytes, *, durable: bool) -> None:
    def write(transaction: Transaction) -> None:
        transaction.require_space(len(data))
        transaction.execute("INSERT INTO pieces VALUES (?, ?, ?)", [call_id, position, data])

    await database.transact(write, durable=durable)


async def delete_pieces(database: Database, call_id: str) -> None:
    """Unless a request still needs them."""

    def delete_some(transaction: Transaction) -> bool:
        if transaction.execute("SELECT 1 FROM requests WHERE id = ?", [call_id]):
            return False
        [(last,)] = transaction.execute("SELECT MAX(position) FROM pieces WHERE id = ?", [call_id])
        first = (last or 0) - _PIECES_PER_DELETION
        transaction.execute("DELETE FROM pieces WHERE id = ? AND position > ?", [call_id, first])
        return first >= 0

    while await database.transact(delete_some, durable=False):
        pass


async def find_orphans(database: Database) -> list[str]:
    """The ids of bodies that a crash left without a request."""
    sql = (
        "SELECT id FROM pieces WHERE position = 0 AND id NOT IN (SELECT id FROM requests)"
        " AND NOT EXISTS (SELECT 1 FROM calls WHERE calls.id = pieces.id AND state <> 'succeeded')"
        " AND NOT EXISTS (SELECT 1 FROM damaged_calls WHERE damaged_calls.id = pieces.id)"
    )
    return [call_id for (call_id,) in await database.transact(lambda t: t.execute(sql), durable=False)]


class StoredBody:
    def __init__(self, database: Database, call_id: str, length: int) -> None:
        self.length: int | None = length
        self._database = database
        self._call_id = call_id
        self._position = 0
        self._left = length

    async def read(self) -> bytes:
        if not self._left:
            return b""
        sql, place = "SELECT data FROM pieces WHERE id = ? AND position = ?", (self._call_id, self._position)
        if not (rows := await self._database.transact(lambda t: t.execute(sql, place), durable=False)):
            raise HttpError(410, "a part of the call's body is no longer stored")
        piece = bytes(rows[0][0])
        self._position += 1
        self._left -= len(piece)
        return piece
