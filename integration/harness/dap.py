"""An editor, as far as a debug adapter can tell."""

import json
import socket

from integration.harness.waiting import PATIENCE


class Editor:
    def __init__(self, port):
        self._socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self._file = self._socket.makefile("rb")
        self._number = 0
        self._unclaimed = []

    def close(self):
        self._file.close()
        self._socket.close()

    def send(self, command, **arguments):
        self._number += 1
        message = {"seq": self._number, "type": "request", "command": command, "arguments": arguments}
        body = json.dumps(message).encode()
        self._socket.sendall(b"Content-Length: %d\r\n\r\n%b" % (len(body), body))
        return self._number

    def ask(self, command, **arguments):
        answer = self.wait_for("request_seq", self.send(command, **arguments))
        assert answer["success"], answer
        return answer.get("body")

    def wait_for(self, key, value):
        while not (found := [each for each in self._unclaimed if each.get(key) == value]):
            length = int(self._file.readline().partition(b":")[2])
            self._file.readline()
            self._unclaimed.append(json.loads(self._file.read(length)))
        self._unclaimed.remove(found[0])
        return found[0]
