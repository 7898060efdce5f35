"""A small stand-in for Kubernetes' API server and the controllers that turn workloads into pods.

It has TLS, tokens, Roles, versions, pages and watches. It validates nothing.
"""

import copy
import hashlib
import json
import re
import secrets
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import trustme

_PATH = re.compile(r"/(?:api|apis/([^/]+))/v1/(?:namespaces/([^/]+)/)?(\w+)(?:/([^/]+))?(?:/(\w+))?")
_VERBS = {"POST": "create", "PUT": "update", "PATCH": "patch", "DELETE": "delete"}
OUTPUT = "tests.invalid/output"  # where the stand-in for the kubelet leaves what a container printed
_PAGE = 2  # a server may send fewer than the limit, and so every list has several pages


class Refused(Exception):
    def status(self):
        return {"kind": "Status", "code": self.args[0], "message": self.args[1]}


class ApiDouble(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.authority, self.tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.authority.issue_cert("127.0.0.1").configure_cert(self.tls)
        self.admin_token = secrets.token_hex(8)
        self.accounts = {}  # by token
        self.objects = {}  # by namespace, plural and name
        self.events = []
        self.remembered_from = 0
        self.changed = threading.Condition()
        self.closed = False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05]).start()
        return self

    def __exit__(self, *_):
        self.closed = True
        self.shutdown()
        self.server_close()

    def finish_request(self, request, address):
        with suppress(OSError), self.tls.wrap_socket(request, server_side=True) as secured:
            super().finish_request(secured, address)

    def forget_history(self):
        self.remembered_from = len(self.events)

    def authorize(self, token, namespace, group, resource, verb):
        if token == self.admin_token:
            return
        if token not in self.accounts:
            raise Refused(401, "Unauthorized")
        for binding in self.all(namespace, "rolebindings"):
            if any((each["namespace"], each["name"]) == self.accounts[token] for each in binding["subjects"]):
                for rule in self.objects[namespace, "roles", binding["roleRef"]["name"]]["rules"]:
                    if group in rule["apiGroups"] and resource in rule["resources"] and verb in rule["verbs"]:
                        return
        raise Refused(403, f"{resource} is forbidden: cannot {verb}")

    def all(self, namespace, plural):
        return [each for key, each in sorted(self.objects.items()) if key[:2] == (namespace, plural)]

    def page(self, namespace, plural, query):
        items, position = self.all(namespace, plural), {"resourceVersion": str(len(self.events))}
        if "continue" in query:
            position["resourceVersion"], after = query["continue"].split("/")
            items = [each for each in items if each["metadata"]["name"] > after]
        if "limit" in query and len(items) > _PAGE:
            items = items[:_PAGE]
            position["continue"] = f"{position['resourceVersion']}/{items[-1]['metadata']['name']}"
        return {"metadata": position, "items": items}

    def act(self, verb, key, part, body):
        if verb == "create" and not part:
            key = (*key[:2], body["metadata"]["name"])
            if key in self.objects:
                raise Refused(409, "it exists already")
            if "template" in body.get("spec", ()):
                body["spec"].setdefault("replicas", 1)
            return self._store(key, body)
        if (old := self.objects.get(key)) is None:
            raise Refused(404, "not found")
        if part == "token":
            self.accounts[token := secrets.token_hex(8)] = (key[0], key[2])
            return {"status": {"token": token}}
        if part == "log":
            return old["metadata"].get("annotations", {}).get(OUTPUT, "")
        if part == "binding":
            return self._store(key, _merged(old, {"spec": {"nodeName": body["target"]["name"]}}))
        version = old["metadata"]["resourceVersion"]
        if verb == "update" and body["metadata"].get("resourceVersion", version) != version:
            raise Refused(409, "the object has been modified")
        if verb == "delete":
            return self._delete(key, at_once=body.get("gracePeriodSeconds") == 0)
        return old if verb == "get" else self._store(key, body if verb == "update" else _merged(old, body))

    def _store(self, key, new):
        old = self.objects.get(key, {"metadata": {"uid": secrets.token_hex(8), "generation": 0}})
        new["metadata"] |= {
            "uid": old["metadata"]["uid"],
            "generation": old["metadata"]["generation"] + (new.get("spec") != old.get("spec")),
        }
        self._record("MODIFIED" if key in self.objects else "ADDED", key, new)
        return new

    def _delete(self, key, at_once=False):
        old = self.objects[key]
        if old.get("spec", {}).get("nodeName") and not at_once:
            return self._store(key, _merged(old, {"metadata": {"deletionTimestamp": "2030-01-01T00:00:00Z"}}))
        self._record("DELETED", key, copy.deepcopy(old))
        return old

    def _record(self, change, key, content):
        content["metadata"]["resourceVersion"] = str(len(self.events) + 1)
        self.events.append((key[:2], {"type": change, "object": content}))
        self.objects[key] = content
        if change == "DELETED":
            del self.objects[key]
        self.changed.notify_all()

    def control(self, namespace):
        """Make the pods that workloads ask for, and delete the rest. A new template replaces all at once."""
        wanted = {}
        for workload in self.all(namespace, "deployments") + self.all(namespace, "statefulsets"):
            template, name = workload["spec"]["template"], workload["metadata"]["name"]
            owner, labels = {"kind": "StatefulSet", "name": name}, {}
            if workload["kind"] == "Deployment":
                digest = hashlib.sha256(json.dumps(template, sort_keys=True).encode()).hexdigest()[:8]
                owner, labels = (
                    {"kind": "ReplicaSet", "name": f"{name}-{digest}"},
                    {"pod-template-hash": digest},
                )
            metadata = {"labels": labels, "ownerReferences": [owner | {"controller": True}]}
            wanted[owner["name"]] = [_merged(template, {"metadata": metadata})] * workload["spec"]["replicas"]
        for pod in self.all(namespace, "pods"):
            if "deletionTimestamp" not in pod["metadata"]:
                if places := wanted.get(pod["metadata"]["ownerReferences"][0]["name"]):
                    places.pop()
                else:
                    self._delete((namespace, "pods", pod["metadata"]["name"]))
        for owner, places in wanted.items():
            for pod in places:
                name = f"{owner}-{len(self.events):05}"
                self._store((namespace, "pods", name), _merged(pod, {"metadata": {"name": name}}))


class _Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def answer(self):
        server, target = self.server, urlsplit(self.path)
        group, namespace, plural, name, part = _PATH.fullmatch(target.path).groups("")
        query = dict(parse_qsl(target.query))
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        verb = _VERBS.get(self.command) or ("get" if name else "watch" if "watch" in query else "list")
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        try:
            with server.changed:
                server.authorize(token, namespace, group, f"{plural}/{part}".rstrip("/"), verb)
                if verb == "list":
                    reply = server.page(namespace, plural, query)
                elif verb != "watch":
                    reply = server.act(verb, (namespace, plural, name), part, body)
                    server.control(namespace)
        except Refused as refusal:
            return self.send(refusal.args[0], refusal.status())
        if verb == "watch":
            return self.watch((namespace, plural), int(query["resourceVersion"]))
        return self.send(200, reply)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def watch(self, collection, version):
        server = self.server
        if version < server.remembered_from:
            return self.send(
                200, {"type": "ERROR", "object": Refused(410, "too old resource version").status()}
            )
        self.send(200, {"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": str(version)}}})
        while not server.closed:
            with server.changed:
                server.changed.wait_for(lambda seen=version: len(server.events) > seen, 0.5)
                news, version = server.events[version:], len(server.events)
            self.wfile.write(b"".join(_line(event) for where, event in news if where == collection))
        return None

    def send(self, status, content):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(content.encode() if isinstance(content, str) else _line(content))

    def log_message(self, *_):
        pass


def _line(content):
    return json.dumps(content).encode() + b"\n"


def _merged(old, patch):
    if not (isinstance(old, dict) and isinstance(patch, dict)):
        return copy.deepcopy(patch)
    merged = copy.deepcopy(old) | {key: _merged(old.get(key), value) for key, value in patch.items()}
    return {key: value for key, value in merged.items() if value is not None}
