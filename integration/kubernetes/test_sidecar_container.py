"""The containers of a generated pod, on the real engine. The test is their kubelet."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import pytest

from agent.functions.func_yaml import image_function
from agent.runtimes.kubernetes.function_pods import deployment_for
from agent.settings import Settings
from integration.containers.test_agent_in_a_container import offline_base
from integration.harness import REPOSITORY, run_slimfn, unique, wait_until, write_function
from integration.harness.waiting import PATIENCE


@pytest.fixture(scope="module")
def pod_spec(engine, tmp_path_factory):
    sidecar, function = f"{unique('slimfn')}:1", f"{unique('probe')}:1"
    base = offline_base(engine, tmp_path_factory.mktemp("base"))
    with ExitStack() as images:
        engine.client.images.build(
            path=str(REPOSITORY),
            dockerfile="deploy/Dockerfile",
            buildargs={"BASE_IMAGE": base},
            tag=sidecar,
            forcerm=True,
        )
        images.callback(engine.client.images.remove, sidecar)
        folder = write_function(tmp_path_factory.mktemp("probe"))
        run_slimfn("build", folder, "--tag", function, "--base-image", engine.base_image, check=True)
        images.callback(engine.client.images.remove, function)
        deployment = deployment_for(image_function("probe", function), Settings(sidecar_image=sidecar))
        yield deployment["spec"]["template"]["spec"]


@pytest.fixture
def pod(pod_spec, beside_engine, tmp_path):
    """The sidecar's container, the function's, and the address that they share."""
    (sockets := tmp_path / "sockets").mkdir()
    sockets.chmod(0o777)  # as an emptyDir is
    with ExitStack() as stack:

        def start(spec, **options):
            rules, mounts = (
                spec["securityContext"],
                {each["name"]: each["mountPath"] for each in spec["volumeMounts"]},
            )
            container = beside_engine.client.containers.run(
                spec["image"],
                entrypoint=spec.get("command"),
                environment={each["name"]: each.get("value", "0.0.0.0") for each in spec["env"]},
                user=f"{rules['runAsUser']}:{rules['runAsGroup']}",
                read_only=rules["readOnlyRootFilesystem"],
                cap_drop=rules["capabilities"]["drop"],
                mem_limit=spec["resources"]["limits"]["memory"].removesuffix("i"),
                volumes=[f"{sockets}:{mounts['socket']}"],
                tmpfs={mounts["tmp"]: "mode=1777"} if "tmp" in mounts else {},
                detach=True,
                **options,
            )
            stack.callback(container.remove, force=True)
            stack.callback(lambda: print(container.logs().decode()))
            container.reload()
            return container

        sidecar = start(pod_spec["containers"][0])
        function = start(pod_spec["containers"][1], network_mode=f"container:{sidecar.id}")
        yield sidecar, function, sidecar.attrs["NetworkSettings"]["Networks"]["bridge"]["IPAddress"]


@pytest.mark.timeout(400)
def test_it_answers_has_a_stuck_function_restarted_and_drains(pod):
    sidecar, function, address = pod

    def probe(path):
        with suppress(httpx.TransportError):
            return http.get(f"http://{address}:8081{path}").status_code

    with (
        httpx.Client(base_url=f"http://{address}:8080", timeout=PATIENCE, trust_env=False) as http,
        ThreadPoolExecutor() as callers,
    ):
        wait_until(lambda: probe("/ready") == 200, "the function")
        seen = http.put("/path?x=1", content="hello").json()
        assert (seen["method"], seen["path"], seen["body"]) == ("PUT", "/path", "hello")

        stuck = http.post("/?act=hold&until=/nonexistent", headers={"Fn-Slim-Clocks": "1 0.2"})
        assert (stuck.status_code, probe("/alive"), http.get("/").status_code) == (504, 503, 503)
        function.restart(timeout=0)
        wait_until(lambda: probe("/alive") == 200, "its second life")

        function.kill()  # between calls, and leaving its socket behind
        function.wait()
        assert probe("/alive") == 503  # at once, or a successor would pass for started
        function.start()
        wait_until(lambda: probe("/ready") == 200, "its third life")

        last = callers.submit(http.post, "/?act=hold&until=/tmp/gate", content="last")
        wait_until(lambda: b"holding last" in function.logs(), "the last call")
        hook = callers.submit(probe, "/drained")
        sidecar.kill("SIGTERM")
        wait_until(lambda: probe("/ready") == 503, "it to begin draining")
        assert not hook.done()
        function.exec_run(["touch", "/tmp/gate"])
        assert (last.result().status_code, hook.result(), sidecar.wait()["StatusCode"]) == (200, 200, 0)
