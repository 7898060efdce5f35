"""What is sent to the engine to build a function's folder: a Dockerfile and files. This blocks."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import urlsplit

from msgspec.structs import replace

from agent.builds import bundled_fdk, installer
from agent.builds.bundle import bundle
from agent.builds.dependencies import BUNDLE, PLAN_FILE, Dependencies, find_dependencies
from agent.builds.fn_dockerfile import fn_dockerfile
from agent.builds.installer.pip_settings import read_settings
from agent.builds.key_files import secrets_warning
from agent.builds.node_packages import find_node_packages
from agent.builds.python_version import WantedPython
from agent.builds.source_files import Files, has_dockerfile, source_files, under
from agent.functions.func_yaml import Warn
from agent.functions.spec import FunctionSpec

IMPORT_PATH = "/slimfn:/python"

_NODE_IMAGE = "node:22-slim"
_DEFAULT_PORT = 8080

# Python's official images ship no bytecode, and a read-only container cannot keep what it compiles.
_COMPILE_STANDARD_LIBRARY = (
    "import compileall, re, sysconfig; "
    "compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2, workers=0, "
    "rx=re.compile('/(test|idlelib|lib2to3|tkinter|site-packages|config-.*)/'))"
)
_ADD_USER = (
    "RUN grep -q '^[^:]*:[^:]*:1000:' /etc/passwd || echo function:x:1000:1000::/tmp:/bin/sh >> /etc/passwd;"
    " grep -q '^[^:]*:[^:]*:1000:' /etc/group || echo function:x:1000: >> /etc/group"
)


def web_port(spec: FunctionSpec, exposed: Iterable[str] = ()) -> int:
    """The port in a web server's container. `exposed` are its image's, as in "80/tcp"."""
    ports = [int(port) for port, _, kind in (entry.partition("/") for entry in exposed) if kind != "udp"]
    return spec.options.port or (ports[0] if len(ports) == 1 else _DEFAULT_PORT)


class BuildContext:
    def __init__(self, spec: FunctionSpec, chosen_base: str | None, max_file_size: int, warn: Warn) -> None:
        """`chosen_base` is the operator's --base-image, which is for Python."""
        assert spec.source
        self.files = source_files(spec, max_file_size, for_image=True)
        self.bases: list[str] = []  # unknown for the folder's own Dockerfile
        self.python: WantedPython | None = None
        self._spec = spec
        self._max_file_size = max_file_size
        self._warn = warn
        self._shipped = set(self.files)
        if has_dockerfile(spec.source):
            return
        if build := spec.source.fn_build:
            self.bases, lines = [build.build_image, build.run_image], list(fn_dockerfile(build, self.files))
            self.files = under("function", self.files)
        else:
            own = {
                name: path for name, path in self.files.items() if not name.startswith((BUNDLE, ".pip_cache"))
            }
            self.files = {"function": spec.source.folder} | under("function", own)
            lines = list(self._dockerfile(chosen_base))
        self.files["Dockerfile"] = "".join(line + "\n" for line in lines).encode()

    def _dockerfile(self, chosen_base: str | None) -> Iterator[str]:
        """What changes least comes first, so that an edit to the code installs nothing again."""
        spec, is_python = self._spec, bundled_fdk.is_python(self._spec.command)
        dependencies = find_dependencies(spec, self._max_file_size, self._warn)
        wanted = WantedPython.of(spec, dependencies)
        self.python = wanted if is_python or dependencies else None
        self.bases = [base := _base_image(spec, chosen_base or wanted.image())]
        start = [f"FROM {base}", "USER 0", "WORKDIR /function"]
        settings = _portable_pip_settings(self._warn) if dependencies else {}
        installs = list(self._python_installs(replace(dependencies, settings=settings)))
        if any(
            "@" in value for name, value in settings.items() if name != "cert"
        ):  # no layer may hold a password
            yield from [f"FROM {base} AS dependencies", *start[1:], *installs]
            installs = ["COPY --from=dependencies /python /python"]
        yield from start
        if self.python:
            yield _run_step("python3", "-c", _COMPILE_STANDARD_LIBRARY)
            yield _ADD_USER
        if spec.command[0] == "fdk" or (is_python and spec.options.speedups):
            yield from self._httptools()
        yield from installs
        if packages := find_node_packages(spec, self._max_file_size, self._warn, self._shipped):
            self.files |= under("packages", packages.files)
            yield "COPY packages /function"
            yield _run_step(*packages.command)
        if self.python:
            for name, folder in bundled_fdk.PACKAGES.items():
                self.files |= under(f"bundled/{name}", _modules_in(folder))
            yield "COPY bundled /slimfn"
            own_versions = (
                "for name in h11 httptools; do [ ! -d /python/$name ] || rm -rf /slimfn/$name; done"
            )
            yield f"RUN {own_versions}; python3 -I -m compileall -qq /slimfn; true"
        yield "COPY function /function"
        if is_python:  # a file that does not compile is reported when it is imported, with a better message
            yield "RUN python3 -I -m compileall -qq /function; true"
        programs = "/python/bin:/function/node_modules/.bin" if spec.runs_node else "/python/bin"
        yield f"ENV HOME=/tmp PYTHONPATH={IMPORT_PATH} PYTHONUNBUFFERED=1 PATH={programs}:$PATH"
        if spec.runs_node and spec.source and spec.source.includes:
            yield "ENV NODE_PATH=/function"
        command = bundled_fdk.python_command(spec.command, "python3")
        if spec.speaks_http:
            yield f"EXPOSE {web_port(spec)}"
            command = bundled_fdk.with_address(command, {"HOST": "0.0.0.0", "PORT": str(web_port(spec))})
        yield f"ENTRYPOINT {json.dumps(command)}"

    def _httptools(self) -> Iterator[str]:
        """It is compiled code, so our own copy suits only an image with the same Python and platform."""
        wanted, own = self._spec.options.speedups, bundled_fdk.packages_for_this_python().get("httptools")
        if wanted is False:
            return
        if own:
            self.files |= under("httptools", _modules_in(own) | _modules_in(own, "*.so"))
            yield "COPY httptools /slimfn/httptools"
        options = "" if wanted else "--only-binary=:all: --retries=0 --timeout=10 --quiet"
        install = f"python3 -m pip install --no-cache-dir --target=/slimfn {options} '{bundled_fdk.SPEEDUPS}'"
        without = "" if wanted else " 2>/dev/null || echo httptools cannot be had, so h11 serves alone"
        suits = "(cd /slimfn && python3 -Bc 'import httptools') 2>/dev/null"
        yield f"RUN {suits} || (rm -rf /slimfn; {install}){without}"

    def _python_installs(self, dependencies: Dependencies) -> Iterator[str]:
        """A project's own code changes often, so it has a layer apart."""
        parts = {
            "dependencies": replace(dependencies, projects=()),
            "projects": replace(dependencies, requirements=()),
        }
        for name, part in parts.items():
            if part:
                files = bundle(part, self._spec.secret_files, self._max_file_size)
                if warning := secrets_warning(files):
                    self._warn(f"its dependencies hold {warning}")
                self.files |= under(
                    name, files | under("installer", _modules_in(Path(installer.__file__).parent))
                )
                yield f"COPY {name} /{BUNDLE}/{name}"
                yield f"RUN cd /{BUNDLE}/{name} && python3 -B -m installer {PLAN_FILE} --target /python"


def _base_image(spec: FunctionSpec, for_python: str) -> str:
    # `fn init` writes Fn's own image into every func.yaml; that is not the author's choice.
    if (own := spec.options.run_image) and not own.startswith(("fnproject/python", "fnproject/node")):
        return own
    return _NODE_IMAGE if spec.runs_node else for_python


def _portable_pip_settings(warn: Warn) -> dict[str, str]:
    """Those of this machine that mean the same within a build, which has its own files and loopback."""
    settings, portable = read_settings(), dict[str, str]()
    for name in "index-url", "extra-index-url", "find-links":
        addresses = [(each, urlsplit(each).hostname) for each in settings.get(name, "").split()]
        remote = [each for each, host in addresses if host not in (None, "localhost", "127.0.0.1", "::1")]
        portable |= {name: " ".join(remote)} if remote else {}
        if name == "index-url" and addresses and not remote:
            warn(
                "pip's index-url is on this machine, where a build cannot reach it. Put wheels in .pip_cache."
            )
    portable |= {"trusted-host": settings["trusted-host"]} if "trusted-host" in settings else {}
    if (certificate := Path(settings.get("cert", ""))).is_file():
        portable["cert"] = certificate.read_text(errors="replace")
    return portable


def _modules_in(folder: Path, pattern: str = "*.py") -> Files:
    return {str(path.relative_to(folder)): path.resolve() for path in sorted(folder.rglob(pattern))}


def _run_step(*command: str) -> str:
    return f"RUN {json.dumps(command)}"
