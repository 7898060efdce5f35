"""Finding what a function uses when it is served and would lack once it is shipped. This blocks."""

import os
from collections.abc import Iterator
from pathlib import Path

from agent.builds.dependencies import find_dependencies
from agent.builds.imports import Imports, scan_imports
from agent.builds.project_files import name_of
from agent.builds.source_files import Files
from agent.errors import UserError
from agent.functions.func_yaml import Warn
from agent.functions.spec import FunctionSpec
from agent.settings import Limits


def refuse_missing_code(spec: FunctionSpec, files: Files, warn: Warn) -> None:
    """A deploy's check finds what is imported at the start, but not what a handler imports or opens later."""
    source = spec.source
    assert source
    folder, shipped = source.folder, {name.partition("/")[0].removesuffix(".py") for name in files}
    imports = scan_imports(spec.entry_files, folder)
    dependencies = find_dependencies(spec, Limits.max_config_file, lambda _: None)
    installed = {name_of(entry.text) for entry in dependencies.requirements}
    # At any depth, since the import path may lead into the function's own folders.
    deeper = {part.removesuffix(".py") for name in files if name.endswith(".py") for part in name.split("/")}
    has_installs = any(folder.glob("*.dist-info"))  # then the requirements bring them again
    for name in sorted(imports.names - shipped):
        outer = filter(None, (_module_in(each, name) for each in _outer_folders(spec, imports)))
        if not has_installs and (path := _module_in(folder, name)):
            problem = f"{spec.fn.name} imports {path}, which .dockerignore leaves out"
        elif name not in deeper and (path := next(outer, None)):
            advice = f"Add `include: [{os.path.relpath(path, folder)}]` to its func.yaml."
            problem = f"{spec.fn.name} imports {path}, which is outside its folder. {advice}"
        else:
            continue
        if name in imports.required and name_of(name) not in installed:
            raise UserError(problem)
        warn(problem)
    if source.loose:
        named = (
            {text.removeprefix("./").partition("/")[0] for text in imports.texts}
            - files.keys()
            - {"", ".", ".."}
        )
        if left := sorted(name for name in named if "\0" not in name and os.path.exists(folder / name)):
            advice = "To ship more than code, give the function a folder with a func.py."
            warn(f"{spec.fn.name} names {', '.join(left)}, which a single file's deploy leaves out. {advice}")


def _outer_folders(spec: FunctionSpec, imports: Imports) -> Iterator[Path]:
    """Where a relative addition to the import path may lead."""
    assert spec.source
    folder = spec.source.folder
    for entry in spec.environment().get("PYTHONPATH", "").split(":"):
        if entry.startswith(".."):
            yield Path(os.path.normpath(folder / entry))
    if imports.edits_path:
        names = {Path(text).name for text in imports.texts if not text.startswith("/") and "\0" not in text}
        for parent in folder.parents[:2]:
            yield from (
                path for name in ("", *sorted(names - {".."})) if os.path.isdir(path := parent / name)
            )


def _module_in(folder: Path, name: str) -> Path | None:
    if (file := folder / f"{name}.py").is_file():
        return file
    is_function = any((folder / name).glob("func.*"))  # one may be named after the package that it uses
    return folder / name if any((folder / name).glob("*.py")) and not is_function else None
