"""An agent with a process function, a container function and workers, and the harm that can come to them."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import docker

from integration.harness import Agent, free_port, slimfaas, wait_until, worker, write_function
from integration.harness.faults import YEAR, ShiftedClock, filled, frozen, query, small_disk
from integration.harness.folders import PROGRAMS

EVENT = "news"

# With this many tries, a call that does not succeed in the end is one that the agent has lost.
_RETRIES = {"TimeoutRetries": [0.5] * 200, "HttpStatusRetries": [500, 502, 503, 504], "HttpTimeout": 20}
_CONFIGURATION = {"DefaultAsync": _RETRIES, "DefaultPublish": _RETRIES, "DefaultSync": {"HttpTimeout": 20}}


class Site:
    def __init__(self, folder, engine):
        self.folder = folder
        self.events = folder / "events"
        self.agents, self.workers = [], []  # the dead ones too, for their output
        self.docker, self._engine = engine.client.api, engine
        self.data_dir = folder / "disk" / "data"
        self.damaged = set()  # the ids of queued calls
        self.full_disks = 0  # odd while the disk is full
        self._clock = ShiftedClock(folder)
        self._ws_port = free_port()
        self._programs = ExitStack()

    @contextmanager
    def running(self):
        self._write_functions()
        with self._programs:
            self._programs.enter_context(small_disk(self.data_dir.parent, 2048))
            self._start_agent()
            for _ in range(2):
                self._start_worker()
            yield self

    @property
    def agent(self):
        return self.agents[-1]

    def wait_for_workers(self):
        status = "/status-function/worker"
        wait_until(lambda: self.agent.http.get(status).json().get("NumberReady") == 2, "both workers")

    def levels(self):
        """What must come back to where it was."""
        process = Path(f"/proc/{self.agent.process.pid}")
        return {
            "tasks": self.agent.metrics()["slimfn_tasks"],
            "descriptors": len(os.listdir(process / "fd")),
            "processes": sum(not is_template for is_template in self._processes().values()),
            "templates": sum(self._processes().values()),
            "containers": len(self.docker.containers(all=True)),
            "socket folders": len(list(self.folder.glob("s/*/*/"))),
        }

    def memory(self):
        """Resident, in MiB."""
        status = Path(f"/proc/{self.agent.process.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) // 1024

    # Faults. Each takes the seeded source of its choices.

    def kill_process(self, chance):
        if found := list(self._processes()):
            with suppress(ProcessLookupError):
                os.kill(chance.choice(found), signal.SIGKILL)

    def kill_container(self, chance):
        if found := self.docker.containers():
            with suppress(docker.errors.APIError):  # it has ended by itself
                self.docker.kill(chance.choice(found))

    def kill_worker(self, chance):
        victim = chance.choice([each for each in self.workers if each.process.poll() is None])
        victim.process.kill()
        victim.wait_for_exit()
        self._start_worker()

    def kill_agent(self, _):
        assert self.agent.process.poll() is None, "the agent ended by itself"
        self.agent.process.kill()
        self.agent.wait_for_exit()
        self._start_agent()

    def restart_engine(self, _):
        self._engine.restart()

    def fill_disk(self, chance):
        self.full_disks += 1
        with filled(self.data_dir.parent):
            time.sleep(chance.uniform(0.5, 1.5))
        self.full_disks += 1

    def freeze_agent(self, chance):
        with frozen(self.agent, at_least=chance.uniform(1.5, 3)):
            pass

    def damage_row(self, chance):
        self.agent.enqueue("process?pause=0.5")  # so that some call is unfinished
        some = "SELECT id FROM calls WHERE state <> 'succeeded' AND document <> '{' ORDER BY id DESC LIMIT 1"
        sql = f"UPDATE calls SET document = '{{' WHERE id = ({some}) RETURNING id"
        self.damaged.update(call_id for (call_id,) in query(self.data_dir, sql))

    def jump_clock(self, chance):
        self._clock.shift(chance.choice([YEAR, -YEAR]))
        time.sleep(chance.uniform(0.5, 1.5))
        self._clock.shift(0)

    def _write_functions(self):
        self.events.touch()
        code = (PROGRAMS / "soaked.py").read_text()
        annotations = slimfaas(
            Configuration=_CONFIGURATION, SubscribeEvents=EVENT, TimeoutSecondBeforeSetReplicasMin=2
        )
        shared = {"max_replicas": 2, "idle_timeout": 1, "annotations": annotations}
        own = {"config": {"EVENTS": str(self.events)}, "standby": True, "concurrency": 2}
        write_function(self.folder / "f" / "process", code, **own, **shared)
        write_function(self.folder / "f" / "container", code, runtime="docker", **shared)

    def _start_agent(self):
        options = "--base-image", self._engine.base_image, "--socket-dir", self.folder / "s"
        agent = Agent(
            self.folder / "f",
            *options,
            *("--max-log-history", 1 << 20),  # or its filling up would look like a leak
            *("--max-results", 1 << 30),
            data_dir=self.data_dir,
            workers=self._ws_port,
            env=self._engine.env | self._clock.env,
        )
        self.agents.append(self._programs.enter_context(agent))

    def _start_worker(self):
        configuration = json.dumps(_CONFIGURATION)
        program = worker(self.agent.ws_url, "worker", subscribe_events=[EVENT], configuration=configuration)
        self.workers.append(self._programs.enter_context(program))

    def _processes(self):
        """Whether each of the process function's is a template, by id. A zombie counts as a replica."""
        listed = subprocess.check_output(["ps", "-eo", "pid=,ppid=,state="], text=True).splitlines()
        agent, found = self.agent.process.pid, {}
        rows = [(int(pid), int(parent), state) for pid, parent, state in map(str.split, listed)]
        parents = {agent} | {pid for pid, parent, _ in rows if parent == agent}
        for pid, parent, state in rows:
            with suppress(OSError):
                if state == "Z" and parent in parents:
                    found[pid] = False
                elif Path(f"/proc/{pid}/cwd").readlink() == self.folder / "f" / "process":
                    found[pid] = (
                        parent == agent and b"FN_LISTENER=" not in Path(f"/proc/{pid}/environ").read_bytes()
                    )
        return found
