"""The fields and files of a URL-encoded or multipart body, within limits."""

import re
from collections.abc import Callable
from urllib.parse import unquote_to_bytes

from fdk.api import multipart
from fdk.api.errors import BadRequest, FormTooLarge
from fdk.api.multimap import Headers, MultiMap, encode
from fdk.api.uploads import Files, UploadedFile

MAX_BODY = 64 * 1024 * 1024
MAX_TEXT = 2 * 1024 * 1024  # all the fields that are not files
MAX_FIELDS = 1000  # files included


def parse(content_type: str, read_at_most: Callable[[int], bytes]) -> tuple[MultiMap, Files]:
    """Both are empty for a body of another type, which is left unread."""
    kind, parameters = multipart.split_header(content_type)
    charset = parameters.get("charset") or "utf-8"
    if kind == "application/x-www-form-urlencoded":
        return _url_encoded(read_at_most(MAX_TEXT), charset), Files()
    if kind == "multipart/form-data":
        return _multipart(read_at_most(MAX_BODY), encode(parameters.get("boundary", "")), charset)
    return MultiMap(), Files()


def _url_encoded(body: bytes, charset: str) -> MultiMap:
    fields = []
    for count, field in enumerate(re.finditer(rb"[^&]+", body), 1):
        _check_count(count)
        name, _, value = field[0].replace(b"+", b" ").partition(b"=")
        fields.append((_text(unquote_to_bytes(name), charset), _text(unquote_to_bytes(value), charset)))
    return MultiMap(fields)


def _multipart(body: bytes, boundary: bytes, charset: str) -> tuple[MultiMap, Files]:
    fields, files, text_size = [], [], 0
    for count, (headers, content) in enumerate(multipart.parts(body, boundary), 1):
        _check_count(count)
        name, filename = _names(headers)
        if headers.get("Content-Transfer-Encoding", "binary").lower() not in ("binary", "8bit", "7bit"):
            raise BadRequest("a part of the form has a Content-Transfer-Encoding; send its bytes as they are")
        if filename is None:
            text_size += len(content)
            if text_size > MAX_TEXT:
                raise FormTooLarge(f"the form has more than {MAX_TEXT >> 20} MiB of text")
            own_charset = multipart.split_header(headers.get("Content-Type", ""))[1].get("charset")
            fields.append((name, _text(content, own_charset or charset)))
        elif filename or content:  # a browser sends a part with neither if no file was chosen
            files.append((name, UploadedFile(content, _without_folder(filename), headers)))
    return MultiMap(fields), Files(files)


def _names(headers: Headers) -> tuple[str, str | None]:
    """A part's field name, and its file name if it is a file."""
    kind, parameters = multipart.split_header(headers.get("Content-Disposition", ""))
    if kind != "form-data" or "name" not in parameters:
        raise BadRequest('a part of the form lacks Content-Disposition: form-data; name="..."')
    filename = _unescape(parameters["filename"]) if "filename" in parameters else None
    if extended := re.fullmatch(r"([^']+)'[^']*'(.*)", parameters.get("filename*", "")):  # RFC 8187
        filename = _text(unquote_to_bytes(extended[2]), extended[1])
    return _unescape(parameters["name"]), filename


def _unescape(name: str) -> str:
    """Browsers escape these three characters, and not the percent sign itself."""
    return name.replace("%22", '"').replace("%0D", "\r").replace("%0A", "\n")


def _without_folder(filename: str) -> str:
    """Handlers join this to a folder of their own, which it must not lead out of."""
    name = filename.replace("\0", "").replace("\\", "/").rpartition("/")[2]
    return "" if name in (".", "..") else name


def _text(raw: bytes, charset: str) -> str:
    try:
        return raw.decode(charset)
    except (LookupError, ValueError) as error:
        raise BadRequest(f"a field of the form is not {charset} text") from error


def _check_count(count: int) -> None:
    if count > MAX_FIELDS:
        raise FormTooLarge(f"the form has more than {MAX_FIELDS} fields")
