"""A function's requirements.txt is installed for it alone, and only once."""

import zipfile
from importlib.metadata import requires
from pathlib import Path

from integration.harness import Agent, write_function

CODE = """
    import fdk
    import greetings

    @fdk.function
    def greet(request):
        return {"word": greetings.WORD, "file": greetings.__file__}
"""

# With no index, asking pip for PyPI's `fdk` would fail: these pass only if that line is left out.
OFFLINE = "--no-index\nfdk>=0.1.50\n"


def require_greetings(folder, version, word):
    wheel = folder / f"greetings-{version}-py3-none-any.whl"
    info = f"greetings-{version}.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("greetings.py", f"WORD = {word!r}")
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: greetings\nVersion: {version}\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    (folder / "requirements.txt").write_text(f"{OFFLINE}./{wheel.name}\n")


def test_a_virtualenv_is_kept_until_the_requirements_change(tmp_path):
    folder = write_function(tmp_path / "greet", CODE)

    def greet():
        with Agent(folder, data_dir=tmp_path / "data") as agent:
            return agent.call("greet").json()

    require_greetings(folder, "1.0", "hello")
    first = greet()
    assert first["word"] == "hello"

    marker = Path(first["file"]).with_name("marker")
    marker.touch()
    assert greet() == first
    assert marker.exists()

    require_greetings(folder, "2.0", "bonjour")
    assert greet()["word"] == "bonjour"


def test_requirements_are_installed_into_an_image(serve, engine, tmp_path):
    folder = write_function(tmp_path / "greet", CODE)
    require_greetings(folder, "1.0", "hello")
    assert serve(folder, *engine.serve_options).call("greet").json()["word"] == "hello"


def test_asking_only_for_the_fdk_installs_nothing(serve, tmp_path):
    folder = write_function(
        tmp_path / "probe", files={"requirements.txt": "# as `fn init` writes it\nfdk>=0.1.50\n"}
    )
    agent = serve(folder, env={"PIP_NO_INDEX": "1"})
    assert agent.call("probe").status_code == 200
    assert list(agent.data_dir.rglob("pyvenv.cfg")) == []


def test_a_requirement_that_cannot_be_met_is_named(serve, tmp_path):
    agent = serve(
        write_function(tmp_path / "greet", CODE, files={"requirements.txt": f"{OFFLINE}greetings==9"})
    )
    response = agent.call("greet")
    assert response.status_code == 502
    assert "requirements.txt" in response.json()["message"]
    agent.wait_for_line("greetings==9")


def test_installing_slimfn_brings_no_test_or_build_tools():
    needed = [requirement.lower() for requirement in requires("slimfn") if "extra ==" not in requirement]
    tools = ("pytest", "hypothesis", "ruff", "mypy", "cython", "pbr", "setuptools", "wheel")
    assert [requirement for requirement in needed if requirement.startswith(tools)] == []
