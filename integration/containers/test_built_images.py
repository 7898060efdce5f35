"""What a handler finds in a container that slimfn has built."""

from integration.harness import run_slimfn, unique, write_function

EVALUATING = """
    import fdk, getpass, os, shutil, subprocess, zipfile
    main = fdk.function(lambda request: repr(eval(request.text)))
"""
RUN_A_COPY = "subprocess.check_output([shutil.copy('/bin/echo', '/tmp'), 'hi'])"


def test_it_has_a_user_shared_memory_and_dates_that_follow_the_content(serve, engine, tmp_path):
    def ask(expression):
        return agent.call(name, content=expression).text

    agent, name, dates = serve(*engine.serve_options), unique("inside"), []
    for text in "one", "two":
        agent.cli("deploy", write_function(tmp_path / name, EVALUATING, files={"a.txt": text}, memory=512))
        dates.append(ask("os.path.getmtime('a.txt')"))
    assert dates[0] != dates[1]
    assert ask("zipfile.ZipFile('/tmp/a.zip', 'w').write('a.txt')") == "None"
    assert ask("getpass.getuser()") == "'function'"
    assert ask("open('/dev/shm/a', 'wb').write(bytes(100_000_000))") == "100000000"
    assert "PermissionError" in ask(RUN_A_COPY)
    agent.cli("deploy", write_function(tmp_path / name, EVALUATING, hardened=False))
    assert ask(RUN_A_COPY) == r"b'hi\n'"


def test_the_proxy_reaches_the_build_and_does_not_stay_in_the_image(engine, tmp_path):
    files = {"Dockerfile": f'FROM {engine.base_image}\nRUN test -n "$HTTPS_PROXY" -a {unique("once")}'}
    folder, env = (
        write_function(tmp_path / unique("f"), files=files),
        {"HTTPS_PROXY": "http://proxy.invalid:3128"},
    )
    image = engine.client.images.get(run_slimfn("build", folder, env=env, check=True).stdout.strip())
    assert "proxy.invalid" not in str([image.attrs["Config"], image.history()])
