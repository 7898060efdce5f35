"""Which of a folder's files are the function, to be built or uploaded. This blocks."""

import tarfile

from agent.functions.model import Source
from agent.functions.text_files import read_text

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


def source_files(source: Source, max_file_size: int) -> list[str]:
    """Paths within the folder, less those that its .dockerignore names."""
    from docker.utils.build import exclude_paths

    if source.loose:
        return sorted(
            path.name for path in [*source.folder.glob("*.py"), *source.folder.glob("requirements.txt")]
        )
    patterns = [] if has_dockerfile(source) else list(_LEFT_OUT)  # a Dockerfile builds as with `docker build`
    if (ignore := source.folder / ".dockerignore").is_file():
        lines = (line.strip() for line in read_text(ignore, max_file_size).split("\n"))
        patterns += [line for line in lines if line and not line.startswith("#")]
    return sorted(exclude_paths(str(source.folder), patterns))


def normalized(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    """Any user must be able to read it, and only its content should change the archive's digest."""
    entry.mode = 0o755 if entry.isdir() or entry.mode & 0o100 else 0o644
    entry.mtime = entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry
