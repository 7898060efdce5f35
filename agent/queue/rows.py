"""Reading the rows of the table `calls`, any of which may be damaged."""

from collections.abc import Iterator

import msgspec

from agent.queue.lifecycle import Record, State
from agent.queue.payloads import StoredRequest
from agent.storage.damaged_rows import UNREADABLE, Damage
from agent.storage.database import Row, Transaction

COLUMNS = "id, function_id, state, due, size, document"
LARGEST = 10**12
# No function's queries would ever find these, or else they could not be summed.
INVALID_ROWS = (
    f"state NOT IN ({', '.join(repr(state.value) for state in State)}) OR NOT due BETWEEN 0 AND 1e18"
    f" OR NOT size BETWEEN 0 AND {LARGEST} OR length(function_id) <> 26"
)

_decode = msgspec.json.Decoder(Record).decode
_ROWS_AT_A_TIME = 200


def record_in(row: Row) -> Record:
    """Raises one of `UNREADABLE`."""
    record = _decode(row[-1])
    in_range = 0 <= row[3] <= 1e18 and 0 <= row[4] <= LARGEST
    if (record.id, record.function_id, record.state) != row[:3] or not in_range:
        raise ValueError("its document does not match its columns")
    return record


def request_in(data: bytes | None) -> StoredRequest:
    """Likewise."""
    if data is None:
        raise ValueError("its request is missing")
    return StoredRequest.decode(data)


def find_damage(transaction: Transaction) -> Iterator[Damage]:
    """Read every call, and change nothing."""
    sql = (
        f"SELECT {COLUMNS}, (SELECT data FROM requests WHERE requests.id = calls.id)"
        f" FROM calls WHERE id > ? ORDER BY id LIMIT {_ROWS_AT_A_TIME}"
    )
    last = ""
    while rows := transaction.execute(sql, [last]):
        last = rows[-1][0]
        for *row, request in rows:
            try:
                if record_in(tuple(row)).state is not State.SUCCEEDED:
                    request_in(request)
            except UNREADABLE as error:
                yield Damage.of("calls", row[0], error)
