"""Telling which files look like private keys or secrets. This blocks."""

import re
from contextlib import suppress
from pathlib import Path

from agent.builds.source_files import Files

_NAMES = re.compile(
    r"(.*\.(env|key|p12|pfx|jks|keystore|ppk)|\.env\.(?!example|sample|template).*|\.netrc|\.pgpass)"
)
# With a line of the key itself, since code that reads keys holds the words too.
_KEY = re.compile(
    rb"-----BEGIN [A-Z ]*PRIVATE KEY( BLOCK)?-----(\s|\\r|\\n)+([A-Za-z0-9+/]{16}|Proc-Type|Version)"
)
_NPM_LOGIN = re.compile(rb"_(auth|authToken|password)\s*=\s*[^\s$]")
_MOST_NAMED = 10
_OTHERS_FOLDERS = ("node_modules/", "site-packages/")
_HEAD = 16 * 1024


def secrets_warning(files: Files) -> str:
    """The end of a sentence that names them, or nothing."""
    if not (found := _likely_secrets(files)):
        return ""
    names = ", ".join(found[:_MOST_NAMED]) + (" and more" if len(found) > _MOST_NAMED else "")
    advice = "Name such a file in .dockerignore, and give its value with `slimfn secret set`."
    return f"what looks like a private key or a secret: {names}. {advice}"


def _likely_secrets(files: Files) -> list[str]:
    found = []
    for name, path in files.items():
        if (
            isinstance(path, Path)
            and path.is_file()
            and not any(folder in name for folder in _OTHERS_FOLDERS)
        ):
            with suppress(OSError), path.open("rb") as file:
                content = _NPM_LOGIN if path.name == ".npmrc" else _KEY
                if _NAMES.fullmatch(name.rpartition("/")[2].lower()) or content.search(file.read(_HEAD)):
                    found.append(name)
    return found
