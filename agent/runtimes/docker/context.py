"""What is sent to the engine to build a function's folder: a Dockerfile and files. This blocks."""

import hashlib
import io
import json
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from agent.functions.model import Source
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text
from agent.runtimes import kit
from agent.runtimes.requirements import Requirements, read_requirements
from agent.settings import DEFAULT_BASE_IMAGE

_NODE_IMAGE = "node:22-slim"
_NEVER_SENT = ("**/__pycache__", ".git", ".venv", "venv", ".env", ".*_cache", "!.pip_cache")

# Python's official images ship no bytecode, and a read-only container cannot keep what it compiles.
_COMPILE_STANDARD_LIBRARY = (
    "import compileall, re, sysconfig; "
    "compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2, workers=0, "
    "rx=re.compile('/(test|idlelib|lib2to3|tkinter|site-packages|config-.*)/'))"
)


def has_dockerfile(source: Source) -> bool:
    return not source.loose and (source.folder / "Dockerfile").is_file()


def base_image_for(spec: FunctionSpec, chosen: str | None) -> str:
    """`chosen` is the operator's --base-image, which is for Python."""
    options = spec.options
    if kit.is_python(options.command):
        # `fn init` writes Fn's own image into every func.yaml; that is not the author's choice.
        own = options.run_image if not (options.run_image or "").startswith("fnproject/python") else None
        return own or chosen or DEFAULT_BASE_IMAGE
    return options.run_image or (_NODE_IMAGE if _is_node(spec) else chosen or DEFAULT_BASE_IMAGE)


def source_files(source: Source, max_file_size: int) -> list[str]:
    """Paths within the folder, less those that its .dockerignore names."""
    from docker.utils.build import exclude_paths

    if source.loose:
        return sorted(path.name for path in source.folder.glob("*.py"))
    patterns = [] if has_dockerfile(source) else list(_NEVER_SENT)
    if (ignore := source.folder / ".dockerignore").is_file():
        lines = (line.strip() for line in read_text(ignore, max_file_size).split("\n"))
        patterns += [line for line in lines if line and not line.startswith("#")]
    return sorted(exclude_paths(str(source.folder), patterns))


def write_context(file: IO[bytes], spec: FunctionSpec, base: str | None, max_file_size: int) -> str:
    """Write the tar, and return its digest. With no `base`, the folder's own Dockerfile is used."""
    assert spec.source
    folder = spec.source.folder
    with tarfile.open(fileobj=file, mode="w") as tar:
        for name in source_files(spec.source, max_file_size):
            _add(tar, folder / name, f"function/{name}" if base else name)
        if base:
            requirements = read_requirements(folder, max_file_size)
            _add_text(
                tar, "Dockerfile", "".join(line + "\n" for line in _dockerfile(spec, base, requirements))
            )
            _add_text(tar, "requirements.txt", requirements.text if requirements else "")
            for package, root in kit.PACKAGES.items():
                for path in sorted(root.rglob("*.py")):
                    _add(tar, path.resolve(), f"kit/{package}/{path.relative_to(root)}")
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(1 << 20):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()


def _dockerfile(spec: FunctionSpec, base: str, requirements: Requirements | None) -> Iterator[str]:
    assert spec.source
    python, folder = kit.is_python(spec.options.command), spec.source.folder
    yield f"FROM {base}"
    yield "USER 0"
    yield "WORKDIR /function"
    if python:
        yield _run("python3", "-c", _COMPILE_STANDARD_LIBRARY)
        yield "COPY kit /slimfn"
    # Copied as late as it can be, so that editing the code does not install everything again.
    source_first = not requirements or bool(requirements.local_paths)
    if source_first:
        yield "COPY function /function"
    if requirements:
        yield "COPY requirements.txt /slimfn/requirements.txt"
        yield _run(
            "python3",
            "-m",
            "pip",
            "install",
            "--no-cache-dir",
            "--target=/python",
            "-r",
            "/slimfn/requirements.txt",
        )
    if not source_first:
        yield "COPY function /function"
    if python:
        # A file that does not compile is reported when it is imported, with a better message.
        yield "RUN python3 -I -m compileall -qq /slimfn /function; true"
    elif _is_node(spec) and (folder / "package.json").is_file() and not (folder / "node_modules").is_dir():
        yield _run("npm", "install", "--omit=dev")
    yield "ENV HOME=/tmp PYTHONPATH=/slimfn:/python PYTHONUNBUFFERED=1 PATH=/python/bin:$PATH"
    yield f"ENTRYPOINT {json.dumps(kit.python_command(spec.options.command, 'python3'))}"


def _is_node(spec: FunctionSpec) -> bool:
    return spec.options.runtime.startswith("node") or spec.options.command[:1] == ("node",)


def _run(*command: str) -> str:
    return f"RUN {json.dumps(command)}"


def _add(tar: tarfile.TarFile, path: Path, name: str) -> None:
    def normalized(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        """The container's user must be able to read it, and only content should change the digest."""
        entry.mode = 0o755 if entry.isdir() or entry.mode & 0o100 else 0o644
        entry.mtime = entry.uid = entry.gid = 0
        entry.uname = entry.gname = ""
        return entry

    tar.add(path, name, recursive=False, filter=normalized)


def _add_text(tar: tarfile.TarFile, name: str, text: str) -> None:
    entry = tarfile.TarInfo(name)
    entry.size = len(data := text.encode())
    tar.addfile(entry, io.BytesIO(data))
