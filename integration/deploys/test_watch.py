"""With --watch, a function follows its files."""

from integration.harness import PROBE, is_running, wait_until, write_function

GREETER = """
    import fdk
    import words

    @fdk.function
    def greeter(request):
        return words.WORD + request.config.get("MARK", "")
"""


def write_greeter(folder, word, **func_yaml):
    return write_function(folder / "greeter", GREETER, files={"words.py": f"WORD = {word!r}"}, **func_yaml)


def wait_for_answer(agent, text):
    wait_until(lambda: agent.call("greeter").text == text, f"the answer {text!r}")


def test_changed_code_and_settings_take_effect(serve, runtime, tmp_path):
    agent = serve(write_greeter(tmp_path, "hello"), "--watch", *runtime)
    assert agent.call("greeter").text == "hello"
    write_greeter(tmp_path, "howdy")  # of the same size, which a cached .pyc would not notice
    wait_for_answer(agent, "howdy")
    write_greeter(tmp_path, "howdy", config={"MARK": "!"})
    wait_for_answer(agent, "howdy!")


def test_a_running_call_finishes_on_the_old_code(serve, tmp_path, gate):
    folder = write_function(tmp_path / "probe")
    agent = serve(folder, "--watch")
    running = agent.hold("probe", gate)

    write_function(folder, PROBE.replace('"method":', '"verb":'))
    wait_until(lambda: "verb" in agent.call("probe").json(), "the new code")
    gate.touch()
    old = running.result().json()
    assert "method" in old
    wait_until(lambda: not is_running(old["pid"]), "the old replica to leave")


def test_only_the_function_that_changed_restarts(serve, tmp_path):
    write_greeter(tmp_path, "hello")
    write_function(tmp_path / "probe")
    agent = serve(tmp_path, "--watch")
    pid = agent.call("probe").json()["pid"]
    assert agent.call("greeter").text == "hello"
    write_greeter(tmp_path, "bonjour")
    wait_for_answer(agent, "bonjour")
    assert agent.call("probe").json()["pid"] == pid


def test_a_broken_edit_is_reported_and_can_be_mended(serve, tmp_path):
    folder = write_greeter(tmp_path, "hello")
    agent = serve(folder, "--watch")
    assert agent.call("greeter").text == "hello"

    (folder / "func.yaml").write_text("config: a: b\n")
    agent.wait_for_line("func.yaml:1")
    assert agent.call("greeter").text == "hello"

    write_greeter(tmp_path, "hello", config={"MARK": "?"})
    wait_for_answer(agent, "hello?")


def test_a_save_that_does_not_load_shows_its_traceback_with_no_call(serve, tmp_path):
    folder = write_greeter(tmp_path, "hello")
    agent = serve(folder, "--watch")
    (folder / "words.py").write_text("import requets")
    agent.wait_for_line("No module named 'requets'")


def test_what_a_function_writes_itself_does_not_reload_it(serve, tmp_path):
    code = """
        import fdk, os, pathlib, sqlite3
        pathlib.Path("started").write_text(str(os.getpid()))

        @fdk.function
        def f(request):
            sqlite3.connect("visits", isolation_level=None).execute(f"CREATE TABLE t{request.call_id} (a)")
            pathlib.Path("count.new").write_text(request.call_id)
            os.replace("count.new", "count.json")
            return os.getpid()
    """
    write_function(tmp_path / "f", code, files={"page.html": "one"})
    write_greeter(tmp_path, "hello")
    agent = serve(tmp_path, "--watch")
    pid = agent.call("f").json()
    write_greeter(tmp_path, "howdy")
    wait_for_answer(agent, "howdy")  # so the earlier writes have been seen too
    assert agent.call("f").json() == pid
    (tmp_path / "f" / "page.html").write_text("two")
    wait_until(lambda: agent.call("f").json() != pid, "a reload")
