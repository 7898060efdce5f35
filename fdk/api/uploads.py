"""The files of a multipart form."""

import io
from collections.abc import Iterable, Iterator, Mapping

from fdk.api.multimap import Headers


class UploadedFile(io.BytesIO):
    """An open binary file, held in memory. The caller chose its `filename`, which has no folder in it."""

    def __init__(self, body: bytes, filename: str, headers: Headers) -> None:
        super().__init__(body)
        self.body = body
        self.filename = filename
        self.headers = headers
        self.content_type = headers.get("Content-Type", "application/octet-stream")

    def __repr__(self) -> str:
        return f"<UploadedFile {self.filename!r}, {len(self.body)} bytes>"


class Files(Mapping[str, UploadedFile]):
    """Like a `MultiMap`: indexing and `get` give a field's first file, `get_all` every one."""

    def __init__(self, pairs: Iterable[tuple[str, UploadedFile]] = ()) -> None:
        self._pairs = list(pairs)
        self._first: dict[str, UploadedFile] = {}
        for name, file in self._pairs:
            self._first.setdefault(name, file)

    def get_all(self, name: str) -> list[UploadedFile]:
        return [file for field, file in self._pairs if field == name]

    def pairs(self) -> list[tuple[str, UploadedFile]]:
        return list(self._pairs)

    def __getitem__(self, name: str) -> UploadedFile:
        return self._first[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._first)

    def __len__(self) -> int:
        return len(self._first)

    def __repr__(self) -> str:
        return f"Files({self._pairs!r})"
