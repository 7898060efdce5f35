"""/debug: PromQL queries, and why a function has the number of replicas that it has."""

import math
import time

import msgspec

from agent.catalog.registry import Registry
from agent.gateway.access import Access
from agent.gateway.targets import no_function
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, read_all
from agent.http.router import Route, no_route, require, segments, shift
from agent.observability.log import log
from agent.observability.metrics.samples import SampleStore
from agent.observability.promql import QueryError, compile_query
from agent.scaling.scaler import Scaler
from agent.settings import KIB


class _Question(msgspec.Struct, rename="camel"):
    query: str | None = None
    now_unix_seconds: float | None = None
    deployment: str | None = None  # read the query as this function's trigger would


class DebugRoutes:
    def __init__(self, access: Access, registry: Registry, scaler: Scaler, store: SampleStore) -> None:
        self._access = access
        self._registry = registry
        self._scaler = scaler
        self._store = store

    def routes(self) -> dict[str, Route]:
        return {"debug": self.debug}

    async def debug(self, exchange: Exchange, rest: bytes) -> None:
        self._access.require_observer(exchange)
        match shift(rest):
            case "promql", b"/eval" | b"/eval/":
                require(exchange, b"POST")
                response = self._evaluate(await read_all(exchange.body, 64 * KIB))
            case "store", b"" | b"/":
                require(exchange, b"GET")
                response = json_response(self._store.summary())
            case "scaling", name:
                require(exchange, b"GET")
                response = self._explain(*segments(exchange, name, 1))
            case _:
                raise no_route(exchange)
        await exchange.respond(response)

    def _evaluate(self, body: bytes) -> Response:
        """The errors are in SlimFaas's shapes and words, which scripts may look for."""
        try:
            question = msgspec.json.decode(body or b"{}", type=_Question)
            if not (question.query or "").strip():
                return _error("query is required")
            query = compile_query(question.query or "", question.deployment or None, self._store.namespace)
            self._store.request(query.metric_names)
            now = question.now_unix_seconds
            value = query.evaluate(self._store, (self._store.latest or time.time()) if now is None else now)
        except (msgspec.DecodeError, UnicodeError, RecursionError, QueryError) as error:
            return _error(str(error))
        except Exception:
            log.exception("internal error while evaluating a query")
            problem = {"type": "about:blank", "title": "Evaluation error", "status": 500}
            body = msgspec.json.encode(problem | {"detail": "see the agent's log"})
            return Response(500, [(b"Content-Type", b"application/problem+json")], body)
        if not math.isfinite(value):
            return _error("PromQL result is NaN or Infinity (probably no data or division by zero).")
        return json_response({"value": value})

    def _explain(self, name: str) -> Response:
        if (function := self._registry.by_name(name)) is None:
            raise no_function(name)
        if function.spec.virtual:
            raise HttpError(404, f"{name!r} is served by workers, which the agent does not scale")
        return json_response(self._scaler.explain([function])[function])


def _error(message: str) -> Response:
    return json_response({"error": message}, 400)
