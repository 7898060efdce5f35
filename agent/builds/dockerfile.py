"""What is sent to the engine to build a function's folder: a Dockerfile and files. This blocks."""

import hashlib
import io
import json
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from agent.builds import bundled_fdk
from agent.builds.requirements import Requirements, read_requirements
from agent.builds.source_files import normalized, source_files
from agent.functions.spec import FunctionSpec
from agent.settings import DEFAULT_BASE_IMAGE

IMPORT_PATH = "/slimfn:/python"

_NODE_IMAGE = "node:22-slim"
_DEFAULT_PORT = 8080

# Python's official images ship no bytecode, and a read-only container cannot keep what it compiles.
_COMPILE_STANDARD_LIBRARY = (
    "import compileall, re, sysconfig; "
    "compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2, workers=0, "
    "rx=re.compile('/(test|idlelib|lib2to3|tkinter|site-packages|config-.*)/'))"
)


def base_image_for(spec: FunctionSpec, chosen: str | None) -> str:
    """`chosen` is the operator's --base-image, which is for Python."""
    # `fn init` writes Fn's own image into every func.yaml; that is not the author's choice.
    if (own := spec.options.run_image) and not own.startswith(("fnproject/python", "fnproject/node")):
        return own
    return _NODE_IMAGE if _is_node(spec) else chosen or DEFAULT_BASE_IMAGE


def web_port(spec: FunctionSpec, exposed: Iterable[str] = ()) -> int:
    """The port in a web server's container. `exposed` are its image's, as in "80/tcp"."""
    ports = [int(port) for port, _, kind in (entry.partition("/") for entry in exposed) if kind != "udp"]
    return spec.options.port or (ports[0] if len(ports) == 1 else _DEFAULT_PORT)


def write_context(file: IO[bytes], spec: FunctionSpec, base: str | None, max_file_size: int) -> str:
    """Write the tar, and return its digest. With no `base`, the folder's own Dockerfile is used."""
    assert spec.source
    folder = spec.source.folder
    with tarfile.open(fileobj=file, mode="w") as tar:
        for name, path in source_files(spec, max_file_size, keep_links=True).items():
            _add(tar, path, f"function/{name}" if base else name)
        if base:
            requirements = read_requirements(folder, max_file_size)
            _add_text(
                tar, "Dockerfile", "".join(line + "\n" for line in _dockerfile(spec, base, requirements))
            )
            _add_text(tar, "requirements.txt", requirements.text if requirements else "")
            for package, root in bundled_fdk.PACKAGES.items():
                for path in sorted(root.rglob("*.py")):
                    _add(tar, path.resolve(), f"bundled/{package}/{path.relative_to(root)}")
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(1 << 20):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()


def _dockerfile(spec: FunctionSpec, base: str, requirements: Requirements | None) -> Iterator[str]:
    assert spec.source
    python, folder = bundled_fdk.is_python(spec.command), spec.source.folder
    yield f"FROM {base}"
    yield "USER 0"
    yield "WORKDIR /function"
    if python:
        yield _run_step("python3", "-c", _COMPILE_STANDARD_LIBRARY)
        if spec.options.speedups:  # it is compiled code, so our own copy may not suit the image
            yield _run_step(
                "python3", "-m", "pip", "install", "--no-cache-dir", "--target=/slimfn", bundled_fdk.SPEEDUPS
            )
        yield "COPY bundled /slimfn"
    # Copied as late as it can be, so that editing the code does not install everything again.
    source_first = not requirements or bool(requirements.local_paths)
    if source_first:
        yield "COPY function /function"
    if requirements:
        yield "COPY requirements.txt /slimfn/requirements.txt"
        yield "RUN python3 -m pip install --no-cache-dir --target=/python -r /slimfn/requirements.txt"
    if not source_first:
        yield "COPY function /function"
    if python:
        # A file that does not compile is reported when it is imported, with a better message.
        yield "RUN python3 -I -m compileall -qq /slimfn /function; true"
    elif _is_node(spec) and (folder / "package.json").is_file() and not (folder / "node_modules").is_dir():
        yield _run_step("npm", "install", "--omit=dev")
    yield f"ENV HOME=/tmp PYTHONPATH={IMPORT_PATH} PYTHONUNBUFFERED=1 PATH=/python/bin:$PATH"
    command = bundled_fdk.python_command(spec.command, "python3")
    if spec.speaks_http:
        yield f"EXPOSE {web_port(spec)}"
        command = bundled_fdk.with_address(command, {"HOST": "0.0.0.0", "PORT": str(web_port(spec))})
    yield f"ENTRYPOINT {json.dumps(command)}"


def _is_node(spec: FunctionSpec) -> bool:
    return spec.options.runtime.startswith("node") or spec.command[0] == "node"


def _run_step(*command: str) -> str:
    return f"RUN {json.dumps(command)}"


def _add(tar: tarfile.TarFile, path: Path, name: str) -> None:
    tar.add(path, name, recursive=False, filter=normalized)


def _add_text(tar: tarfile.TarFile, name: str, text: str) -> None:
    entry = tarfile.TarInfo(name)
    entry.size = len(data := text.encode())
    tar.addfile(entry, io.BytesIO(data))
