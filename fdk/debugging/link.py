"""A debugger's connection to the agent, which has the terminal and keeps the timeout."""

import socket
from contextlib import suppress

from fdk import wire


class Link:
    """It connects when it is first used. Without an agent it is mute, and has no input."""

    encoding = "utf-8"

    def __init__(self, path: str) -> None:
        self._path = path
        self._socket: socket.socket | None = None
        self._unfinished = ""

    def send(self, kind: bytes, text: str = "") -> None:
        with suppress(OSError):
            if self._socket is None:
                self._socket = socket.socket(socket.AF_UNIX)
                self._socket.setblocking(True)  # whatever default timeout the function has set
                self._socket.connect(self._path)
            self._socket.sendall(kind + text.encode(errors="backslashreplace")[: wire.MAX_DEBUG_LINE] + b"\n")

    def close(self) -> None:
        sock, self._socket = self._socket, None
        if sock:
            with sock, suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)  # a forked child may hold it open too

    # What pdb needs of its stdin and stdout

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self.send(wire.DEBUG_PRINT, line)
        return len(text)

    def flush(self) -> None:
        """An unfinished line waits, since it is the prompt."""

    def isatty(self) -> bool:
        return False

    def readline(self) -> str:
        prompt, self._unfinished = self._unfinished, ""
        self.send(wire.DEBUG_ASK, prompt)
        with suppress(OSError):
            if self._socket:
                with self._socket.makefile("rb") as answer:
                    return answer.readline().decode(errors="replace")
        return ""
