from contextlib import ExitStack, closing

import pytest

from integration.harness import Agent, Engine
from integration.harness.clock import HeldClock
from integration.harness.postgres import Postgres


@pytest.fixture
def serve():
    """`serve(*arguments)` starts an agent, which is stopped when the test ends."""
    with ExitStack() as agents:
        yield lambda *arguments, **options: agents.enter_context(Agent(*arguments, **options))


@pytest.fixture
def run(serve):
    """`run(program)` starts a `Program`, which is stopped when the test ends, before the agents are."""
    with ExitStack() as programs:
        yield programs.enter_context


@pytest.fixture
def gate(tmp_path, serve, run):
    """A file whose creation releases the probe's `hold` and `drip`."""
    path = tmp_path / "gate"
    yield path
    path.touch()  # before `serve` stops its agents, which would wait for held calls


@pytest.fixture
def clock(tmp_path_factory):
    """The clock of the agent that is served with `env=clock.env`."""
    return HeldClock(tmp_path_factory.mktemp("clock"))


@pytest.fixture(scope="module")
def module_clock(tmp_path_factory):
    """The same, for an agent that a module's tests share."""
    return HeldClock(tmp_path_factory.mktemp("clock"))


@pytest.fixture(scope="session")
def engine():
    with closing(Engine()) as engine:
        yield engine


@pytest.fixture(scope="module")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="module", params=["process", "docker"])
def runtime(request):
    """Runs a test once for each runtime. Its value is the options that select it, for `serve`."""
    return request.getfixturevalue("engine").serve_options if request.param == "docker" else ()


@pytest.fixture
def beside_engine(engine):
    """The `engine`, for a test that needs its network. Agents started in the test listen there."""
    with engine.network():
        yield engine
