"""Connecting to the Docker engine, and translating its errors. This blocks.

The SDK takes a tenth of a second to import, so it is imported only when an engine is needed.
"""

import os
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from agent.errors import UserError

if TYPE_CHECKING:
    from docker import APIClient

_DENIED = re.compile("unauthorized|no basic auth credentials|authentication required")


class EngineUnreachable(UserError):
    pass


class EngineRefused(UserError):
    def __init__(self, task: str, explanation: str, status: int | None = None) -> None:
        advice = " (if the registry is private, run `docker login`)" if _DENIED.search(explanation) else ""
        super().__init__(f"{task} failed: {' '.join(explanation.split())}{advice}")
        self.status = status


def connect() -> "APIClient":
    import docker

    with engine_errors("connecting to the engine"):
        api = docker.from_env(max_pool_size=32).api
    # The SDK keeps a pool for each URL, and so would hold connections for containers that are long gone.
    api.headers["Connection"] = "close"
    return api


@contextmanager
def engine_errors(task: str) -> Iterator[None]:
    from docker.errors import APIError, DockerException
    from requests import RequestException
    from urllib3.exceptions import HTTPError

    try:
        yield
    except APIError as error:
        raise EngineRefused(task, str(error.explanation or error), error.status_code) from error
    except (DockerException, RequestException, HTTPError, ConnectionError) as error:
        cause = _root_cause(error)
        traceback.clear_frames(cause.__traceback__)  # they hold the socket that did not connect
        if not isinstance(cause, OSError) and isinstance(error, DockerException):
            raise EngineRefused(task, str(error)) from error
        where = os.environ.get("DOCKER_HOST") or "its default socket"
        advice = "Start Docker, or set DOCKER_HOST."
        if isinstance(cause, PermissionError):
            advice = "Add this user to the `docker` group, or set DOCKER_HOST."
        reason = getattr(cause, "strerror", None) or cause
        raise EngineUnreachable(f"cannot reach the Docker engine at {where} ({reason}). {advice}") from error


def _root_cause(error: BaseException) -> BaseException:
    while earlier := error.__cause__ or error.__context__:
        error = earlier
    return error
