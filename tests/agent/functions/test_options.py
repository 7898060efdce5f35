"""Our additions to func.yaml, and the container settings that they lead to."""

from pathlib import Path

import pytest

from agent.errors import UserError
from agent.functions.options import parse_options
from agent.runtimes.docker.confinement import container_config
from agent.runtimes.docker.socket_sharing import Sharing
from tests.agent.specs import make_spec


def test_annotations_that_are_text_mean_the_same_as_keys():
    as_text = {
        "slimfn/volumes": "data:/data, /srv:/srv:ro",
        "slimfn/secrets": '{"KEY": {"env": "K"}}',
        "slimfn/pause": "true",
        "slimfn/cpus": "0.5",
    }
    keys = {"volumes": ["data:/data", "/srv:/srv:ro"], "secrets": {"KEY": {"env": "K"}}, "pause": True}
    assert parse_options(as_text) == make_spec(**keys, cpus=0.5).options


def test_paths_are_relative_to_the_functions_folder():
    options = make_spec(volumes=["../shared-data:/data:ro"], secrets={"KEY": {"file": "key"}}).options
    assert (options.volumes, options.secrets["KEY"].file) == (
        ("/functions/shared-data:/data:ro",),
        "/functions/f/key",
    )


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"volumes": ["/data"]}, "NAME:/path"),
        ({"volumes": ["data:/tmp"]}, "cover the socket folder"),
        ({"volumes": ["data://tmp/x/../iofs"]}, "cover the socket folder"),
        ({"secrets": {"KEY": {"file": "k", "env": "K"}}}, "needs one source"),
        ({"secrets": ["API KEY"]}, "lists only names"),
        ({"secrets": {"KEY": {"value": "x"}}}, "unknown field"),
        ({"protocol": "grpc"}, "protocol"),
        ({"cpus": 0}, "cpus"),
    ],
)
def test_a_bad_option_is_named(keys, named):
    with pytest.raises(UserError, match=named):
        make_spec(**keys)


def test_no_limit_is_sent_that_the_engine_cannot_apply():
    def host_config(engine):
        fixed = {"image": "i", "environment": {}, "socket_mount": {}, "networks": (), "agent_id": "a"}
        return container_config(make_spec(cpus=8), engine=engine, **fixed)["HostConfig"]

    able = {"MemoryLimit": True, "SwapLimit": True, "PidsLimit": True, "CpuCfsQuota": True, "NCPU": 2}
    assert host_config(able).keys() - host_config({}).keys() == {
        "Memory",
        "MemorySwap",
        "PidsLimit",
        "NanoCpus",
    }
    assert host_config(able)["NanoCpus"] == 2_000_000_000


def test_a_container_is_given_only_its_own_part_of_the_socket_volume():
    root, folder = Path("/sockets"), Path("/sockets/run/one")
    assert Sharing(root, Path("/host")).mount(folder) == {"Binds": ["/host/run/one:/tmp/iofs:rw,z"]}
    [mount] = Sharing(root, Path("/host"), "sockets").mount(folder)["Mounts"]
    assert (mount["Source"], mount["VolumeOptions"]["Subpath"]) == ("sockets", "run/one")
