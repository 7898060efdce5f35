"""Finding a running agent, and talking to it."""

import http.client
import json
import ssl
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from agent.cli.tls import SharedSocket, trusting
from agent.errors import UserError
from agent.http.certificates import pinned_to
from agent.settings import Settings
from agent.storage.data_folder import CERTIFICATE_FILE, TOKEN_FILE, URL_FILE

_DEFAULT_URL = f"http://{Settings.host}:{Settings.port}"
_CONNECT_TIMEOUT = 10
_API_TIMEOUT = 120
_BLOCK = 64 * 1024


class Refused(UserError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Payload:
    pieces: Iterable[bytes] = ()
    length: int | None = 0  # None if it is not known, and so must be sent in chunks

    @classmethod
    def of(cls, data: bytes) -> "Payload":
        return cls([data], len(data))


@dataclass(frozen=True)
class AgentClient:
    url: str
    token: str | None
    authority: Path | None = None
    certificate: str | None = None  # the local agent's own

    @classmethod
    def find(
        cls, url: str | None, token: str | None, data_dir: Path, authority: Path | None = None
    ) -> "AgentClient":
        """The token in the data folder is sent to that folder's agent, and to no other."""
        local_url = _read(data_dir / URL_FILE)
        if local_url and (url or local_url).replace("//localhost:", "//127.0.0.1:") == local_url:
            token = token or _read(data_dir / TOKEN_FILE)
            return cls(local_url, token, authority, _read(data_dir / CERTIFICATE_FILE))
        return cls(url or _DEFAULT_URL, token, authority)

    @property
    def is_local(self) -> bool:
        return urlsplit(self.url).hostname in ("127.0.0.1", "::1", "localhost")

    def function(self, name: str) -> dict[str, Any]:
        return dict(self.ask("GET", f"/v2/functions/{quote(name, safe='')}"))

    def ask(self, method: str, path: str, value: object = None, patience: float = _API_TIMEOUT) -> Any:
        """Use the API, with JSON both ways."""
        payload = value if isinstance(value, Payload) else Payload.of(json.dumps(value).encode())
        with self.open(method, path, Payload() if value is None else payload, patience=patience) as response:
            self.require_success(response)
            try:
                return json.loads(response.read() or "null")
            except ValueError as error:
                raise UserError(f"{self.url} does not answer as a slimfn agent does. Check --url.") from error

    def follow(self, method: str, path: str, value: object, show: Callable[[str, str], None]) -> Any:
        """The same, where the reply tells of each step. `show` gets a function's name and a line about it."""
        with self.open(
            method, path, Payload.of(json.dumps(value).encode()), patience=_API_TIMEOUT
        ) as response:
            self.require_success(response)
            for event in (json.loads(line) for line in response if line.strip()):
                if "error" in event:
                    raise UserError(event["error"])
                if "result" in event:
                    return event["result"]
                show(event["function"], event["text"])
        raise UserError(f"the answer from {self.url} broke off")

    def require_success(self, response: http.client.HTTPResponse) -> None:
        if response.status == 401:
            problem = "refused the token" if self.token else "needs its token"
            advice = "Give it with --token or SLIMFN_TOKEN, or give the agent's --data-dir."
            raise Refused(401, f"the agent at {self.url} {problem}. {advice}")
        if response.status >= 300:
            raise Refused(
                response.status, message_in(response.read(_BLOCK)) or f"{self.url} answered {response.status}"
            )

    @contextmanager
    def open(
        self,
        method: str,
        target: str,
        payload: Payload,
        headers: Iterable[tuple[str, bytes]] = (),
        patience: float | None = None,
    ) -> Iterator[http.client.HTTPResponse]:
        with closing(self._connect(patience)) as connection:
            try:
                connection.putrequest(method, urlsplit(self.url).path + target, skip_accept_encoding=True)
                for name, value in (*headers, *self._own_headers(payload)):
                    connection.putheader(name, value)
            except (ValueError, http.client.InvalidURL) as error:
                raise UserError(f"that cannot be sent: {error}") from error
            try:
                connection.endheaders()
                # In a thread, as a function may answer while it reads, and then neither side could go on.
                threading.Thread(target=_send, args=(connection.sock, payload), daemon=True).start()
                yield connection.getresponse()
            except BrokenPipeError:
                raise  # our own output was closed, which click handles
            except (OSError, http.client.HTTPException) as error:
                raise UserError(f"the answer from {self.url} broke off ({error})") from error

    def _own_headers(self, payload: Payload) -> Iterator[tuple[str, bytes]]:
        if self.token:
            yield "Authorization", f"Bearer {self.token}".encode()
        if payload.length is None:
            yield "Transfer-Encoding", b"chunked"
        elif payload.length:
            yield "Content-Length", b"%d" % payload.length

    def _connect(self, patience: float | None) -> http.client.HTTPConnection:
        try:
            address = urlsplit(self.url)
            timeout = min(patience or _CONNECT_TIMEOUT, _CONNECT_TIMEOUT)
            connection = (
                http.client.HTTPSConnection(address.netloc, timeout=timeout, context=self._tls())
                if address.scheme == "https"
                else http.client.HTTPConnection(address.netloc, timeout=timeout)
            )
            connection.connect()
        except ssl.SSLCertVerificationError as error:
            problem = f"the certificate of {self.url} is not trusted ({error.verify_message.rstrip('.')})"
            advice = "Use a name that it covers, and give its authority with --tls-ca if that is your own."
            raise UserError(f"{problem}. {advice}") from error
        except ssl.SSLError as error:
            advice = "If the agent has no --tls-cert, use http://."
            raise UserError(f"no TLS with {self.url} ({error.reason or error}). {advice}") from error
        except (OSError, ValueError, OverflowError, http.client.InvalidURL) as error:
            reason = getattr(error, "strerror", None) or error
            advice = "Start one with `slimfn serve`, or give --url."
            raise UserError(f"cannot reach an agent at {self.url} ({reason}). {advice}") from error
        if isinstance(connection.sock, SharedSocket):
            connection.sock.share(patience)
        else:
            connection.sock.settimeout(patience)
        return connection

    def _tls(self) -> ssl.SSLContext:
        context = pinned_to(self.certificate) if self.certificate else trusting(self.authority)
        context.sslsocket_class = SharedSocket
        return context


def with_query(path: str, **parameters: object) -> str:
    return f"{path}?{urlencode({name: value for name, value in parameters.items() if value is not None})}"


def message_in(body: bytes) -> str | None:
    with suppress(ValueError, LookupError, TypeError):
        return str(json.loads(body)["message"])
    return None


def _send(sock: Any, payload: Payload) -> None:
    # The response, or its absence, tells what went wrong. Once it has come, the payload's file may be closed.
    with suppress(OSError, ValueError):
        for piece in filter(None, payload.pieces):
            sock.sendall(b"%x\r\n%b\r\n" % (len(piece), piece) if payload.length is None else piece)
        if payload.length is None:
            sock.sendall(b"0\r\n\r\n")


def _read(path: Path) -> str | None:
    with suppress(OSError, ValueError):
        return path.read_text().strip() or None
    return None
