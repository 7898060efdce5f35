"""As much of WebSocket framing (RFC 6455, 5.2) as is needed to put a Close between two frames. No I/O."""

_FINAL = _MASKED = 0x80
_CLOSE = 0x8
_LENGTH_BYTES = {126: 2, 127: 8}
_MASK_BYTES = 4


class FrameTracker:
    """Follows one direction of a connection. It keeps no payload, and judges nothing."""

    def __init__(self) -> None:
        self.saw_close = False
        self._head = b""  # the start of a header whose length has not all come
        self._left = 0  # of the frame under way

    @property
    def between_frames(self) -> bool:
        return not (self._head or self._left)

    def follow(self, data: bytes, *, to_boundary: bool = False) -> int:
        """How much of `data` it took: all, or with `to_boundary` no more than ends the frame under way."""
        earlier, data, self._head = len(self._head), self._head + data, b""
        at = self._left
        while at < len(data) and not (to_boundary and at >= earlier):
            second = data[at + 1] if at + 1 < len(data) else 0
            length = second & ~_MASKED
            end = at + 2 + _LENGTH_BYTES.get(length, 0)
            if end > len(data):
                self._head, at = data[at:], len(data)
                break
            if length in _LENGTH_BYTES:
                length = int.from_bytes(data[at + 2 : end])
            self.saw_close |= data[at] & 0xF == _CLOSE
            at = end + length + (_MASK_BYTES if second & _MASKED else 0)
        self._left = max(0, at - len(data))
        return min(at, len(data)) - earlier


def close_frame(code: int, reason: str, mask: bytes = b"") -> bytes:
    """`reason` has at most 123 bytes. A frame for a server needs a mask of four."""
    payload = code.to_bytes(2) + reason.encode()
    if mask:
        payload = bytes(byte ^ mask[index % _MASK_BYTES] for index, byte in enumerate(payload))
    return bytes([_FINAL | _CLOSE, len(payload) | (_MASKED if mask else 0)]) + mask + payload
