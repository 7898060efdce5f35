"""Small packages that tests write themselves, so that installing them needs no index."""

import hashlib
import zipfile

# A build backend with no dependencies: it makes a wheel of the modules in src/.
BACKEND = """
import pathlib, tomllib, zipfile

def build_wheel(folder, *_, **__):
    name = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]["name"]
    with zipfile.ZipFile(pathlib.Path(folder, file := f"{name}-1-py3-none-any.whl"), "w") as wheel:
        for module in pathlib.Path("src").glob("*.py"):
            wheel.writestr(module.name, module.read_text())
        metadata = f"Metadata-Version: 2.1\\nName: {name}\\nVersion: 1\\n"
        wheel.writestr(f"{name}-1.dist-info/METADATA", metadata)
        wheel.writestr(f"{name}-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr(f"{name}-1.dist-info/RECORD", "")
    return file
"""


def write_wheel(folder, version, name="tiny"):
    """A wheel of one module, whose VERSION is this."""
    folder.mkdir(parents=True, exist_ok=True)
    wheel, info = folder / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr(f"{name}.py", f"VERSION = {version!r}")
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    return wheel


def hash_of(wheel):
    return f"--hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}"
