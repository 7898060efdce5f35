"""A stand-in for the kubelet. A pod's containers are processes here, at a loopback address of its own.

It runs probes and preStop hooks as the pod spells them, but ten times as often.
"""

import base64
import itertools
import random
import re
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from socket import create_connection

import httpx

from integration.harness import SLIMFN, Program
from integration.harness.folders import PROGRAMS
from integration.kubernetes.api_double import OUTPUT

WEB_IMAGE, FN_IMAGE, AGENT_IMAGE = "tests.invalid/web:1", "tests.invalid/probe:1", "tests.invalid/slimfn:1"
BROKEN_IMAGE, RAW_IMAGE = "tests.invalid/broken:1", "tests.invalid/raw:1"

_IMAGES = {
    BROKEN_IMAGE: [sys.executable, "-c", "import requets"],
    WEB_IMAGE: [sys.executable, "-u", PROGRAMS / "web_server.py"],
    FN_IMAGE: [sys.executable, "-m", "fdk", PROGRAMS / "probe.py"],
    RAW_IMAGE: [sys.executable, "-u", PROGRAMS / "raw_server.py", "plain"],
    AGENT_IMAGE: [SLIMFN],
}
_PERIOD = 0.1


class Kubelet:
    def __init__(self, namespace):
        self.pods = {}  # by uid, those that have ended too
        self._namespace = namespace
        self._stopping = threading.Event()
        self._threads = ThreadPoolExecutor(64)
        network = f"127.{random.randrange(1, 250)}.{random.randrange(250)}"  # other runs have the same ports
        self._addresses = (f"{network}.{number}" for number in itertools.count(1))

    def __enter__(self):
        self._tasks = [self._threads.submit(self._follow)]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._tasks[0].exception()
        for pod in self.pods.values():
            pod.abandoned = pod.deleted = True
        self._threads.shutdown()
        for task in self._tasks:
            task.result()

    @property
    def output(self):
        return "".join(each.output for pod in list(self.pods.values()) for each in pod.containers)

    def _follow(self):
        while not self._stopping.wait(_PERIOD):
            listed = {pod["metadata"]["uid"]: pod for pod in self._namespace.list("pods")}
            for uid in listed.keys() - self.pods.keys():
                self.pods[uid] = Pod(listed[uid], next(self._addresses), self._namespace)
                self._tasks.append(self._threads.submit(self.pods[uid].run))
            for uid, pod in self.pods.items():
                pod.deleted = uid not in listed or "deletionTimestamp" in listed[uid]["metadata"]


class Pod:
    def __init__(self, content, address, namespace):
        self.name, self.address = content["metadata"]["name"], address
        self.deleted = self.abandoned = self.unready = False
        self._namespace = namespace
        self._socket_folder = tempfile.TemporaryDirectory(prefix="sf")
        self.containers = [
            Container(each, address, self._socket_folder.name, namespace)
            for each in content["spec"]["containers"]
        ]

    def run(self):
        with self._socket_folder, ExitStack() as stack:
            for container in self.containers:
                stack.callback(container.kill)
            self._ask("POST", "/binding", {"metadata": {"name": self.name}, "target": {"name": "stand-in"}})
            reported, shown = None, ""
            while not self.deleted:
                statuses = [container.tend() for container in self.containers]
                ready = not self.unready and all(status["ready"] for status in statuses)
                status = {
                    "phase": "Running",
                    "podIP": self.address,
                    "podIPs": [{"ip": self.address}],
                    "conditions": [{"type": "Ready", "status": str(ready)}],
                    "containerStatuses": statuses,
                }
                if not ready and (output := "".join(each.output for each in self.containers)) != shown:
                    self._ask(
                        "PATCH", "", {"metadata": {"annotations": {OUTPUT: (shown := output)[-10_000:]}}}
                    )
                if status != reported:
                    self._ask("PATCH", "/status", {"status": (reported := status)})
                time.sleep(_PERIOD)
            if not self.abandoned:
                with ThreadPoolExecutor() as side_by_side:
                    list(side_by_side.map(Container.stop, self.containers))
        self._ask("DELETE", "", {"gracePeriodSeconds": 0})

    def _ask(self, method, part, body):
        try:
            self._namespace.ask(method, f"pods/{self.name}{part}", body)
        except httpx.HTTPStatusError as error:
            if error.response.status_code not in (404, 409):  # it was deleted meanwhile
                raise


class Container:
    def __init__(self, spec, address, socket_folder, namespace):
        def value(variable):
            if not (key := variable.get("valueFrom", {}).get("secretKeyRef")):
                return address if "valueFrom" in variable else local(variable.get("value", ""))
            return base64.b64decode(
                namespace.ask("GET", f"secrets/{key['name']}")["data"][key["key"]]
            ).decode()

        def local(text):
            return re.sub(r"\$\$|\$\(\w+\)", lambda found: "$" if found[0] == "$$" else "", text).replace(
                "/tmp/iofs", socket_folder
            )

        self.restarts = 0
        self._spec, self._address = spec, address
        self._program, self._earlier_output = None, ""
        self._command = _IMAGES.get(spec["image"])
        self._arguments = [local(word) for word in spec.get("command", ())[1:]]
        self._variables = {"PORT": str(spec["ports"][0]["containerPort"])} if "ports" in spec else {}
        for each in spec.get("env", ()):
            self._variables[each["name"]] = value(each)
        self._variables["HOST"] = address

    @property
    def output(self):
        with suppress(FileNotFoundError, AttributeError):
            return self._earlier_output + self._program.output
        return self._earlier_output

    def tend(self):
        status = {"name": self._spec["name"], "image": self._spec["image"], "imageID": "", "restartCount": 0}
        if not self._command:
            waiting = {"reason": "ErrImagePull", "message": "no such image"}
            return status | {"ready": False, "state": {"waiting": waiting}}
        if self._program and (self._program.process.poll() is not None or self._is_dead()):
            self.stop()
            self.kill()
            self.restarts += 1
        if not self._program:
            self._program = Program(*self._command, *self._arguments, env=self._variables).__enter__()
            self._started, self._failures = False, 0
        self._started = self._started or self._passes(self._spec.get("startupProbe"))
        ready = self._started and self._passes(self._spec.get("readinessProbe"))
        return status | {"ready": ready, "restartCount": self.restarts, "state": {"running": {}}}

    def stop(self):
        if self._program and self._program.process.poll() is None:
            self._passes(self._spec.get("lifecycle", {}).get("preStop"))
            self._program.process.terminate()
            if not self._failures:  # a failed probe has a short grace of its own
                self._program.wait_for_exit()

    def kill(self):
        if program := self._program:
            program.process.kill()
            self._earlier_output, self._program = self.output, None
            program.__exit__()

    def _is_dead(self):
        if not (self._started and (probe := self._spec.get("livenessProbe"))):
            return False
        self._failures = 0 if self._passes(probe) else self._failures + 1
        return self._failures >= probe["failureThreshold"]

    def _passes(self, probe):
        if not probe:
            return True
        try:
            if "tcpSocket" in probe:
                create_connection((self._address, probe["tcpSocket"]["port"])).close()
                return True
            connection = HTTPConnection(self._address, probe["httpGet"]["port"])
            connection.request("GET", probe["httpGet"]["path"], headers={"Connection": "close"})
            with connection.getresponse() as response:
                return response.status < 400
        except OSError:
            return False
