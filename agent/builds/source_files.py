"""Which files make up a function, and writing them as an archive. This blocks."""

import hashlib
import io
import os
import tarfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from agent.builds.imports import scan_imports
from agent.errors import UserError
from agent.functions.dockerignore import ignore_matcher, ignore_patterns
from agent.functions.model import Source
from agent.functions.spec import FunctionSpec

# Each name in an archive, and where that file or folder is here; or else its content.
Files = dict[str, Path | bytes]

NODE_FILES = ("package.json", "package-lock.json", "npm-shrinkwrap.json", "yarn.lock", ".npmrc")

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
_EARLIEST_DATE = 631152000  # 1990, since a zip file holds none before 1980
_DATES = 30 * 365 * 24 * 60 * 60


def has_dockerfile(source: Source) -> bool:
    return not source.loose and (source.folder / "Dockerfile").is_file()


def source_files(spec: FunctionSpec, max_file_size: int, *, for_image: bool = False) -> Files:
    """Its own files and what it includes, less what .dockerignore names and its secrets."""
    source, files = spec.source, Files()
    assert source
    if source.loose:
        places = [*source.folder.glob("*.py"), *source.folder.glob("requirements.txt")]
        imported = scan_imports(spec.entry_files, source.folder).names
        places += (path for name in imported if any((path := source.folder / name).glob("**/*.py")))
    else:
        places = []
        as_docker = for_image and has_dockerfile(source)
        files = folder_files(
            source.folder, spec.secret_files, max_file_size, keep_links=for_image, as_docker=as_docker
        )
    if (folder := node_folder(spec)) and folder != source.folder:
        places += (folder / name for name in NODE_FILES if name not in files)
    own_ignores = ignore_matcher(source.folder, max_file_size)
    apps_ignores = ignore_matcher(source.app_folder or source.folder, max_file_size)
    for path in (*places, *source.includes):
        found = _without(spec.secret_files, {path.name: path.resolve()} if path.exists() else {})
        if path.is_dir():
            found |= under(
                path.name,
                folder_files(path.resolve(), spec.secret_files, max_file_size, keep_links=for_image),
            )
        from_app = os.path.relpath(path.parent, source.app_folder or source.folder)
        for name in found:
            is_own = source.loose and path.parent == source.folder  # a .dockerignore there is another's
            if is_own or not (own_ignores(name) or apps_ignores(os.path.normpath(f"{from_app}/{name}"))):
                files[name] = found[name]
    return dict(sorted(files.items()))


def node_folder(spec: FunctionSpec) -> Path | None:
    """The one whose package.json is the function's: its own, or else its app's."""
    folders = (spec.source.folder, spec.source.app_folder) if spec.source and spec.runs_node else ()
    return next((folder for folder in folders if folder and (folder / "package.json").is_file()), None)


def folder_files(
    folder: Path,
    secret_files: Collection[Path],
    max_file_size: int,
    *,
    keep_links: bool = False,
    as_docker: bool = False,
    also_without: Iterable[str] = (),
) -> Files:
    """A link gives way to what it leads to. With `keep_links`, one within the folder stays a link."""
    patterns = [*(() if as_docker else _LEFT_OUT), *also_without, *ignore_patterns(folder, max_file_size)]
    return _without(secret_files, dict(sorted(_walk(folder, patterns, keep_links))))


def under(folder: str, files: Files) -> Files:
    return {f"{folder}/{name}": content for name, content in files.items()}


def digest_of(files: Files) -> str:
    return hashlib.sha256(
        repr([(name, _content_digest(files[name])) for name in sorted(files)]).encode()
    ).hexdigest()


def write_archive(tar: tarfile.TarFile, files: Files) -> None:
    """Any user can read each file, and the same files give the same bytes.

    So a file's date follows from its content. It then still changes with that, as an ETag needs.
    """
    for name, content in files.items():
        if isinstance(content, bytes):
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
        else:
            entry = tar.gettarinfo(content, name)
        entry.mode = 0o755 if entry.isdir() or entry.mode & 0o100 else 0o644
        entry.mtime = _EARLIEST_DATE + int.from_bytes(_content_digest(content)[:8]) % _DATES
        entry.uid = entry.gid = 0
        entry.uname = entry.gname = ""
        if entry.isreg():
            with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as data:
                tar.addfile(entry, data)
        else:
            tar.addfile(entry)


def _content_digest(content: Path | bytes) -> bytes:
    if isinstance(content, bytes):
        return hashlib.sha256(content).digest()
    if not content.is_file():
        return b""
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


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


def _without(secret_files: Collection[Path], files: dict[str, Path]) -> Files:
    """A secret is known under any name."""
    secrets = set(filter(None, map(_identity, secret_files)))
    return {name: path for name, path in files.items() if not (secrets and _identity(path) in secrets)}


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (status := path.stat()).st_dev, status.st_ino
    return None
