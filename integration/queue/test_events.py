"""/publish-event, and waking functions."""

from integration.harness import WEB_SERVER, slimfaas, wait_until, write_function


def subscriber(folder, events="news", replicas=0, func_yaml=None, **settings):
    annotations = slimfaas(SubscribeEvents=events, ReplicasMin=replicas, **settings)
    return write_function(folder, annotations=annotations, **func_yaml or {})


def test_every_replica_of_every_subscriber_gets_the_event(tmp_path, serve):
    subscriber(tmp_path / "a", "other, news", replicas=3)
    subscriber(tmp_path / "deaf", "other", replicas=1)
    annotations = slimfaas(SubscribeEvents="news", ReplicasMin=2)
    write_function(tmp_path / "web", WEB_SERVER, protocol="http", annotations=annotations)
    agent = serve(tmp_path)
    wait_until(lambda: (agent.replicas("a"), agent.replicas("web")) == (3, 2), "the replicas")
    assert agent.http.post("/publish-event/news/a/b?act=announce", content="hello").status_code == 204
    assert len({line.split()[-1] for line in agent.wait_for_lines(3, "got news /a/b hello")}) == 3
    assert len(agent.wait_for_lines(2, "received POST /a/b?act=announce")) == 2
    assert not agent.lines("deaf", "got")
    assert agent.http.post("/publish-event/nobodys").status_code == 404


def test_a_subscriber_at_zero_is_woken_and_gets_the_event(tmp_path, serve, runtime):
    agent = serve(subscriber(tmp_path / "f", "order:créé"), *runtime)
    assert agent.http.put("/publish-event/order:créé?act=announce", content="hello").status_code == 204
    agent.wait_for_line("got order:créé / hello")


def test_a_busy_replica_gets_the_event_after_its_call(tmp_path, serve, gate):
    agent = serve(subscriber(tmp_path / "f"))
    held = agent.hold("f", gate)
    published = agent.start("POST", "/publish-event/news?act=announce")
    assert agent.http.get("/health").is_success
    assert not published.done()
    gate.touch()
    assert published.result().status_code == 204
    agent.wait_for_line("got news", f"in {held.result().json()['pid']}")


def test_a_failing_event_gets_its_retries_and_is_kept(tmp_path, serve):
    configuration = {"DefaultPublish": {"TimeoutRetries": [0.01, 0.01]}}
    agent = serve(subscriber(tmp_path / "f", replicas=1, Configuration=configuration))
    wait_until(lambda: agent.replicas("f"), "the replica")
    assert agent.http.post("/publish-event/news?act=announce&status=503").status_code == 204
    [letter] = agent.api("GET", "queue/calls")["items"]
    assert (letter["event"], len(letter["tries"])) == ("news", 3)
    assert len(agent.wait_for_lines(3, "got news")) == 3


def test_a_large_event_reaches_each_replica_whole(tmp_path, serve):
    code = "import fdk\n\n@fdk.function\ndef f(request):\n    print('size', len(request.body))"
    agent = serve(
        write_function(tmp_path / "f", code, annotations=slimfaas(SubscribeEvents="e", ReplicasMin=2))
    )
    wait_until(lambda: agent.replicas("f") == 2, "the replicas")
    agent.http.post("/publish-event/e", content=bytes(3_000_000))
    assert len(agent.wait_for_lines(2, "size 3000000")) == 2


def test_a_function_may_publish_an_event_that_it_subscribes_to(tmp_path, serve):
    agent = serve(subscriber(tmp_path / "f", func_yaml={"max_replicas": 1}))
    arguments = {"event": "news", "query": {"act": "announce"}}
    assert agent.call("f?act=ask&helper=publish", json=arguments).json() == {"answer": True}
    agent.wait_for_line("got news")


def test_its_own_event_is_not_lost_to_a_stop(tmp_path, serve, gate):
    folder = subscriber(tmp_path / "f")
    first = serve(folder, data_dir=tmp_path / "data")
    arguments = {"event": "news", "query": {"act": "hold", "until": str(gate)}, "body": "the event"}
    first.call("f?act=ask&helper=publish", json=arguments)
    first.wait_for_line("holding the event")
    first.process.terminate()
    assert first.wait_for_exit() == 0
    serve(folder, data_dir=tmp_path / "data").wait_for_line("holding the event")


def test_outsiders_reach_only_public_subscriptions(tmp_path, serve):
    subscriber(tmp_path / "open", "Public:news", DefaultVisibility="Private")
    subscriber(tmp_path / "closed", "Private:news, Private:secret")
    subscriber(tmp_path / "inheriting", DefaultVisibility="Private")
    agent = serve(tmp_path)
    assert agent.http.post("/publish-event/secret").status_code == 404
    assert agent.http.post("/publish-event/news?act=announce", content="outside").status_code == 204
    agent.http.post("/publish-event/news?act=announce", content="inside", headers=agent.signed_in)
    agent.wait_for_lines(3, "got news / inside")
    [line] = agent.wait_for_lines(1, "got news / outside")
    assert "open" in line


def test_waking_starts_a_replica_that_leaves_when_idle(tmp_path, serve, clock):
    write_function(tmp_path / "a", idle_timeout=1)
    write_function(tmp_path / "b")
    write_function(tmp_path / "hidden", annotations=slimfaas(DefaultVisibility="Private"))
    agent = serve(tmp_path, env=clock.env)
    with clock.held():  # or it could come and go between two looks
        assert agent.http.post("/wake-function/a").status_code == 204
        wait_until(lambda: agent.replicas("a") == 1, "the replica to start")
    wait_until(lambda: agent.replicas("a") == 0, "the replica to leave")
    assert agent.replicas("b") == 0
    assert [agent.http.post(f"/wake-function/{name}").status_code for name in ("hidden", "c")] == [404, 404]
    assert agent.http.post("/wake-functions").status_code == 204
    wait_until(lambda: agent.replicas("b") == 1, "all to start")
    assert agent.http.get("/status-function/hidden", headers=agent.signed_in).json()["NumberRequested"] == 0


def test_only_the_chosen_sites_may_wake_from_a_browser(tmp_path, serve):
    def allowed(agent, origin, path="/wake-function/f"):
        asking = {"Origin": origin, "Access-Control-Request-Method": "POST"}
        answers = agent.http.options(path, headers=asking), agent.http.post(path, headers={"Origin": origin})
        return [answer.headers.get("Access-Control-Allow-Origin") for answer in answers]

    site, folder = "https://shop.example", write_function(tmp_path / "f")
    assert allowed(serve(folder), site) == [None, None]
    agent = serve(folder, "--cors-origin", site)
    assert allowed(agent, site) == allowed(agent, site, "/wake-function/unknown") == [site, site]
    assert allowed(agent, "https://other.example") == allowed(agent, site, "/v2/apps") == [None, None]


def test_a_functions_own_vary_does_not_hide_that_the_answer_depends_on_the_site(tmp_path, serve):
    agent = serve(write_function(tmp_path / "f"), "--cors-origin", "https://shop.example")
    response = agent.call("f?act=reply", json={"body": "", "headers": {"Vary": "Accept"}})
    assert response.headers.get_list("Vary") == ["Accept", "Origin"]
