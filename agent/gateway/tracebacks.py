"""--debug: where it is allowed, and which callers get a function's traceback."""

from agent.dispatch.call import Call, CallError
from agent.errors import UserError
from agent.gateway.access import is_local_request, is_loopback
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response


def refuse_open_debugging(host: str, *, debug: bool) -> None:
    if debug and not is_loopback(host):
        raise UserError(
            f"--debug would show tracebacks to anyone who can reach {host}."
            " Use --host 127.0.0.1, or --access-log for the lines alone."
        )


def raise_with_traceback(error: HttpError, exchange: Exchange, call: Call) -> None:
    """Only for a direct caller. A function that made the call might pass the answer on to anyone."""
    if isinstance(error, CallError) and error.traceback and is_local_request(exchange) and not call.nested:
        raise _WithTraceback(error) from error


class _WithTraceback(HttpError):
    def __init__(self, error: CallError) -> None:
        super().__init__(error.status, str(error), error.headers)
        self._traceback = error.traceback

    def response(self) -> Response:
        response = json_response({"message": str(self), "traceback": self._traceback}, self.status)
        response.headers += self.headers
        return response
