"""What a Node function's package.json asks for, and how npm is to install it. This blocks."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec import Struct

from agent.builds.source_files import NODE_FILES, Files, folder_files, node_folder
from agent.errors import UserError
from agent.functions.func_yaml import Warn
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text

_INSTALL_SCRIPTS = {"preinstall", "install", "postinstall", "prepare"}


class _Manifest(Struct, rename="camel"):
    dependencies: dict[str, str] = {}
    optional_dependencies: dict[str, str] = {}
    scripts: dict[str, str] = {}
    workspaces: object = None


@dataclass(frozen=True)
class NodePackages:
    files: Files  # all that the install needs
    command: list[str]


def find_node_packages(
    spec: FunctionSpec, max_file_size: int, warn: Warn, shipped: Collection[str] | None = None
) -> NodePackages | None:
    """None if it needs none, or has its node_modules already. With `shipped`, only those files count."""
    if (folder := node_folder(spec)) is None or not spec.source:
        return None
    if shipped is None:  # Node looks in the folders above too
        if any((each / "node_modules").is_dir() for each in (spec.source.folder, folder)):
            return None
    elif "node_modules" in shipped or "package.json" not in shipped:
        return None
    try:
        manifest = msgspec.json.decode(
            read_text(file := folder / "package.json", max_file_size), type=_Manifest
        )
    except (msgspec.DecodeError, RecursionError) as error:
        raise UserError(f"{file}: {error}") from error
    if not (wanted := manifest.dependencies | manifest.optional_dependencies):
        return None
    paths = [
        version.removeprefix("file:")
        for version in wanted.values()
        if version.startswith(("file:", "./", "../"))
    ]
    for path in paths:
        if not (folder / path).resolve().is_relative_to(spec.source.folder):
            advice = (
                "Run `npm install --install-links` in the function's folder, so that node_modules holds it."
            )
            raise UserError(f"{file}: {path} is outside the function's folder. {advice}")
    if (folder / "pnpm-lock.yaml").is_file():
        warn(f"{folder / 'pnpm-lock.yaml'}: npm cannot follow it. Run `npm install --package-lock-only`.")
    files: Files = {name: (folder / name).resolve() for name in NODE_FILES if (folder / name).is_file()}
    if paths or manifest.workspaces or _INSTALL_SCRIPTS & manifest.scripts.keys():
        files |= folder_files(folder, spec.secret_files, max_file_size, also_without=["**/node_modules"])
    files = {name: path for name, path in files.items() if shipped is None or name in shipped}
    is_locked = "package-lock.json" in files or "npm-shrinkwrap.json" in files
    return NodePackages(
        files, ["npm", "ci" if is_locked else "install", "--omit=dev", "--no-audit", "--no-fund"]
    )


def node_variables(environment: Path) -> dict[str, str]:
    """For packages that are installed elsewhere than above the function. `import` ignores NODE_PATH."""
    return {
        "NODE_PATH": str(environment / "node_modules"),
        "NODE_OPTIONS": f'--require "{environment / "hook.cjs"}"',
    }


HOOK_FILES: Files = {
    "hook.cjs": b"""\
const { register } = require("node:module");
const here = require("node:url").pathToFileURL(__filename);
if (require("node:worker_threads").isMainThread) register?.("./hook.mjs", here);
""",
    "hook.mjs": b"""\
export async function resolve(name, context, next) {
  try {
    return await next(name, context);
  } catch (error) {
    if (error.code !== "ERR_MODULE_NOT_FOUND" || /^[./]/.test(name)) throw error;
    return next(name, { ...context, parentURL: import.meta.url });
  }
}
""",
}
