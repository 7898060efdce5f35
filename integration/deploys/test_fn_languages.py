"""Folders from `fn init` in Fn's other languages, on stand-ins for Fn's images and their tools."""

import pytest

from integration.harness import RAW_SERVER, unique, write_function

SERVER = '#!/bin/sh\nexec python3 "$(dirname "$0")/server.py" "$@"'
# Each tool checks where it is run, and leaves what the real one would.
TOOLS = {
    "go": '[ "$PWD" = /go/src/func -a -f func.go ] && { [ "$1" = mod ] || cp /tools/program func; }',
    "mvn": "[ -f pom.xml ] && mkdir -p target && { [ ! -d src ] || touch target/hello.jar; }",
    "bundle": "[ -f Gemfile ] && mkdir -p /usr/lib/ruby/gems/fdk",
    "program": "exec python3 /tools/server.py plain",
    "ruby": '[ -f "$1" -a -d /usr/lib/ruby/gems/fdk ] && exec program',
    "java": '[ "$1" = a.Hello::handle -a -f /function/app/hello.jar ] && exec program',
}
FOLDERS = {
    "go": ({"entrypoint": "./func"}, ["func.go", "go.mod"]),
    "java": ({"cmd": "a.Hello::handle"}, ["pom.xml", "src/Hello.java"]),
    "kotlin": ({"cmd": "a.Hello::handle"}, ["pom.xml", "src/Hello.kt"]),
    "ruby": ({"entrypoint": "ruby func.rb"}, ["func.rb", "Gemfile"]),
}


@pytest.fixture(scope="module")
def images(engine, tmp_path_factory):
    files = {f"tools/{name}": f"#!/bin/sh\n{script}\n" for name, script in TOOLS.items()}
    folder = write_function(
        tmp_path_factory.mktemp("images"), None, files=files | {"tools/server.py": RAW_SERVER}
    )
    steps = "COPY tools /tools", "RUN chmod 755 /tools/*", "ENV PATH=/tools:$PATH"
    return {
        "build_image": engine.build(folder, *steps),
        "run_image": engine.build(folder, *steps, 'ENTRYPOINT ["java"]'),
    }


@pytest.mark.parametrize("language", FOLDERS)
def test_it_is_built_and_runs_as_a_container_on_an_agent_that_runs_processes(
    serve, images, tmp_path, language
):
    (keys, files), name = FOLDERS[language], unique(language)
    folder = write_function(
        tmp_path / name, None, files=dict.fromkeys(files, ""), runtime=language, **keys, **images
    )
    agent = serve()
    result = agent.cli("deploy", folder)
    assert ("as a container" in result.stdout, "warning" in result.stderr) == (True, False)
    assert [each.call(name).status_code for each in (agent, serve(folder))] == [200, 200]


def test_a_folder_whose_own_steps_make_the_program_runs_as_a_process(serve, tmp_path):
    files = {"server.py": RAW_SERVER, "source": SERVER}
    keys = {"runtime": "go", "entrypoint": "./func plain", "build": ["install source func"]}
    agent = serve()
    assert (
        "as a process"
        in agent.cli("deploy", write_function(tmp_path / "f", None, files=files, **keys)).stdout
    )
    assert agent.call("f").status_code == 200
