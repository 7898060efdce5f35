"""What keeps a query from stalling the event loop, or crashing the parser."""

from agent.errors import UserError

MAX_BYTES = 4096
MAX_NESTING = 32
MAX_OPERATORS = 100  # a chain of them nests too, and takes the parser quadratic time
MAX_MATCHERS = 100  # the parser copies them once for each operator above them
MAX_PATTERNS = 16
MAX_EXPANSIONS = 32  # Unicode classes and counted repeats, which RE2 spells out before it checks their size
MAX_PATTERN_MEMORY = 128 * 1024

# Work is counted and not timed, so that a query fails in the same way on every machine.
# The unit is what it costs to read one sample.
MAX_WORK = 500_000
SERIES_WORK = 15
PATTERN_WORK = 80


class QueryError(UserError):
    """The query is malformed or unsupported, or cannot be evaluated over these series."""


def unsupported(what: str, advice: str = "") -> QueryError:
    return QueryError(f"{what} is not supported in a query{advice}")


class Budget:
    __slots__ = ("_left",)

    def __init__(self, work: int) -> None:
        self._left = work

    def spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise QueryError("the query reads too much; select fewer series, or a shorter range")
