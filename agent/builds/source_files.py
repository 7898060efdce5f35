"""Which files make up a function, to be built or uploaded. This blocks."""

import os
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from agent.errors import UserError
from agent.functions.model import Source
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text

# Each name in the archive, and where that file or folder is here.
Files = dict[str, Path]

_LEFT_OUT = (
    "**/__pycache__",
    "**/.git",
    "**/.env",
    "**/.env.*",
    "**/.venv",
    "venv",
    ".*_cache",
    "!.pip_cache",
)


def has_dockerfile(source: Source) -> bool:
    return not source.loose and (source.folder / "Dockerfile").is_file()


def source_files(spec: FunctionSpec, max_file_size: int, *, keep_links: bool = False) -> Files:
    """Less those that its .dockerignore names, and its secrets.

    A link gives way to what it leads to. With `keep_links`, a relative one within the folder stays a link.
    """
    source = spec.source
    assert source
    if source.loose:
        found = [*source.folder.glob("*.py"), *source.folder.glob("requirements.txt")]
        files = {path.name: path.resolve() for path in found if path.is_file()}
    else:
        patterns = [] if has_dockerfile(source) else list(_LEFT_OUT)  # as with `docker build`
        if (ignore := source.folder / ".dockerignore").is_file():
            lines = (line.strip() for line in read_text(ignore, max_file_size).split("\n"))
            patterns += [line for line in lines if line and not line.startswith("#")]
        files = dict(_walk(source.folder, patterns, keep_links))
    secrets = _identities(spec.secret_files)
    return {
        name: files[name] for name in sorted(files) if not (secrets and secrets & _identities([files[name]]))
    }


def normalized(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    """Any user must be able to read it, and only its content should change the archive's digest."""
    entry.mode = 0o755 if entry.isdir() or entry.mode & 0o100 else 0o644
    entry.mtime = entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry


def _walk(
    root: Path, patterns: list[str], keep_links: bool, above: tuple[Path, ...] = ()
) -> Iterator[tuple[str, Path]]:
    from docker.utils.build import PatternMatcher, exclude_paths

    for name in exclude_paths(str(root), list(patterns)):
        path = root / name
        if not path.is_symlink():
            if path.is_dir() or path.is_file():  # not a socket
                yield name, path
            continue
        target = Path(os.path.realpath(path))
        if keep_links and (not target.exists() or _stays_within(root, path)):
            yield name, path
        elif target.is_file():
            yield name, target
        elif target.is_dir():
            if any(each.is_relative_to(target) for each in (path.parent, *above)):
                raise UserError(f"the link {path} leads to a folder that holds it. Name it in .dockerignore.")
            yield name, target
            matcher = PatternMatcher(patterns)
            for inner, found in _walk(target, list(_LEFT_OUT), keep_links, (path.parent, *above)):
                if not matcher.matches(f"{name}/{inner}"):  # type: ignore[arg-type]
                    yield f"{name}/{inner}", found


def _stays_within(root: Path, link: Path) -> bool:
    spelt = os.path.normpath(link.parent.relative_to(root) / os.readlink(link))
    return not spelt.startswith(("/", "..")) and link.resolve().is_relative_to(root)


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """So that a secret is known under any name."""
    found = set()
    for path in paths:
        with suppress(OSError):
            found.add(((status := path.stat()).st_dev, status.st_ino))
    return found
