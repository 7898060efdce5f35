"""`slimfn check` and `slimfn doctor`."""

import json
import socket

import pytest

from integration.harness import RAW_SERVER, free_port, run_slimfn, write_function, write_raw_server


def findings(*arguments, **options):
    """The exit code, and each finding that is not `ok` or `skip`, as a line."""
    result = run_slimfn(*arguments, "--json", **options)
    assert "[" in result.stdout, result.stderr
    lines = [f"{f['verdict']} {f['subject']}: {f['detail']}" for f in json.loads(result.stdout)]
    return result.returncode, [line for line in lines if line.startswith(("warn", "FAIL"))]


def test_our_fdk_keeps_every_rule(runtime, tmp_path):
    result = run_slimfn("check", write_function(tmp_path / "probe"), *runtime)
    assert result.returncode == 0
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["ok"] * 14


@pytest.mark.parametrize(
    ("way", "failure"),
    [
        ("never", "FAIL listens on FN_LISTENER within 5 s: no socket appeared"),
        ("private", "FAIL the socket's mode is at least 0666: its socket has mode 0600"),
        ("regular-file", "FAIL FN_LISTENER is a socket"),
    ],
)
def test_a_bad_socket_fails_its_own_rule(way, failure, tmp_path):
    code, [line] = findings("check", write_raw_server(tmp_path / "raw", way))
    assert (code, line[: len(failure)]) == (1, failure)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("HTTP/1.1 200 OK", "HTTP/1.1 201 Created", "FAIL answers POST /call"),
        (
            '        body = b""\n',
            "        os._exit(3)\n",
            "FAIL accepts a chunked request: it exited with code 3",
        ),
        ("200 OK\\r\\n", "200 OK\\r\\nFn-Http-Status: soon\\r\\n", "FAIL gives a valid Fn-Http-Status"),
        ("200 OK\\r\\n", "200 OK\\r\\nLocation: /\\r\\n", "warn prefixes its headers"),
        ('"HTTP/1.1"\n', '"HTTP/1.0"\n', "warn keeps the connection open"),
        ('"CLOSE_IDLE_AFTER", 0', '"CLOSE_IDLE_AFTER", 1', "warn keeps a connection that is idle"),
    ],
)
def test_a_bad_answer_breaks_its_own_rule(old, new, expected, tmp_path):
    folder = write_raw_server(tmp_path / "raw")
    assert old in RAW_SERVER
    (folder / "server.py").write_text(RAW_SERVER.replace(old, new))
    code, lines = findings("check", folder)
    assert lines[0].startswith(expected)
    assert code == expected.startswith("FAIL")


def test_an_image_is_checked(engine, tmp_path):
    (tmp_path / "server.py").write_text(RAW_SERVER)
    image = engine.build(tmp_path, "COPY server.py /", 'ENTRYPOINT ["python3", "/server.py", "chmod-later"]')
    code, lines = findings("check", image)
    assert code == 0
    assert [line.split(":")[0] for line in lines] == [
        "warn the socket is usable as soon as its name appears",
        "warn removes its socket when it is stopped",
    ]


def test_doctor_finds_nothing_wrong_beside_a_running_agent(serve, engine):
    agent = serve()
    assert findings("doctor", "--port", agent.port, "--data-dir", agent.data_dir, "--runtime", "docker") == (
        0,
        [],
    )


def test_doctor_names_each_fix(tmp_path):
    (tmp_path / "file").touch()
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        options = (
            "--port",
            squatter.getsockname()[1],
            "--data-dir",
            tmp_path / "file",
            "--runtime",
            "docker",
        )
        code, [folder, port, engine] = findings(
            "doctor", *options, env={"DOCKER_HOST": f"unix://{tmp_path}/no"}
        )
    assert (code, "--data-dir" in folder, "--port" in port, "Start Docker" in engine) == (1, True, True, True)


def test_processes_need_no_engine(tmp_path):
    options = ("--port", free_port(), "--data-dir", tmp_path)
    code, [line] = findings("doctor", *options, env={"DOCKER_HOST": f"unix://{tmp_path}/no"})
    assert (code, line[:11]) == (0, "warn engine")


def test_doctor_sees_that_sockets_are_not_shared(engine, tmp_path):
    volume = engine.client.volumes.create()
    options = ("--port", free_port(), "--data-dir", tmp_path, "--runtime", "docker")
    code, [line] = findings("doctor", *options, "--socket-volume", volume.name)
    volume.remove()
    assert (code, "cannot see the socket folder" in line, "--socket-dir" in line) == (1, True, True)
