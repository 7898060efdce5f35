"""The PromQL that triggers are written in: checked, compiled, and evaluated to one number, with no I/O."""

from agent.observability.promql.limits import QueryError
from agent.observability.promql.query import Query, check_query, compile_query

__all__ = ["Query", "QueryError", "check_query", "compile_query"]
