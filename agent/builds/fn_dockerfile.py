"""A Dockerfile for Fn's other languages. Their images expect these folders, and bring these tools. No I/O."""

import json
import os
from collections.abc import Collection, Iterator
from urllib.parse import urlsplit

from agent.errors import UserError
from agent.functions.model import FnBuild

_GO_FOLDER = "/go/src/func"
_GEMS = "/usr/lib/ruby/gems/"


def fn_dockerfile(build: FnBuild, files: Collection[str]) -> Iterator[str]:
    """For a context that has the function's `files` in the folder `function`."""
    steps, results = _RECIPES[build.language](files)
    yield from (f"FROM {build.build_image} AS build", "WORKDIR /function", *steps)
    yield from (f"FROM {build.run_image}", "WORKDIR /function", *results)
    if build.entrypoint:  # else the image's own, as for Java
        yield f"ENTRYPOINT {json.dumps(build.entrypoint)}"
    if build.cmd:
        yield f"CMD {json.dumps(build.cmd)}"


def _go(files: Collection[str]) -> tuple[list[str], list[str]]:
    steps = [f"WORKDIR {_GO_FOLDER}", "COPY function ."]
    if "go.mod" in files:
        steps += ["ENV GO111MODULE=on", "ENV GOFLAGS=-mod=vendor" if "vendor" in files else "RUN go mod tidy"]
    return [*steps, "RUN go build -o func"], [f"COPY --from=build {_GO_FOLDER}/func /function/"]


def _maven(files: Collection[str]) -> tuple[list[str], list[str]]:
    if "pom.xml" not in files:
        raise UserError("a Java or Kotlin function needs a pom.xml, or else a Dockerfile")
    options = " ".join(["-Dmaven.repo.local=/usr/share/maven/ref/repository", *_java_proxies()])
    libraries = "-DincludeScope=runtime -Dmdep.prependGroupId=true -DoutputDirectory=target"
    steps = [
        f"ENV MAVEN_OPTS={json.dumps(options)}",
        "COPY function/pom.xml .",
        # A layer that outlasts edits to the code.
        f"RUN mvn package dependency:copy-dependencies {libraries} -DskipTests=true --fail-never",
        "COPY function .",
        "RUN mvn package",
    ]
    return steps, ["COPY --from=build /function/target/*.jar /function/app/"]


def _java_proxies() -> Iterator[str]:
    """Java reads no proxy from the environment."""
    for scheme in "http", "https":
        proxy = urlsplit(os.environ.get(f"{scheme}_proxy") or os.environ.get(f"{scheme.upper()}_PROXY", ""))
        if proxy.hostname:
            yield f"-D{scheme}.proxyHost={proxy.hostname} -D{scheme}.proxyPort={proxy.port or 80}"
    if direct := os.environ.get("no_proxy") or os.environ.get("NO_PROXY"):
        yield f"-Dhttp.nonProxyHosts={direct.replace(' ', '').replace(',', '|')}"


def _ruby(files: Collection[str]) -> tuple[list[str], list[str]]:
    steps = ["COPY function/Gemfile* ./", "RUN bundle install"] if "Gemfile" in files else []
    return steps, [f"COPY --from=build {_GEMS} {_GEMS}", "COPY function /function"]


def _dotnet(files: Collection[str]) -> tuple[list[str], list[str]]:
    publish = "RUN dotnet publish src/Function/Function.csproj -c Release -o out"
    return ["COPY function .", publish], ["COPY --from=build /function/out/ /function/"]


_RECIPES = {"go": _go, "java": _maven, "kotlin": _maven, "ruby": _ruby, "dotnet": _dotnet}
