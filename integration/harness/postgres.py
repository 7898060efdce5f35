"""A real PostgreSQL server of the tests' own, on loopback."""

import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from integration.harness.requirements import unavailable
from integration.harness.waiting import free_port


class Postgres:
    def __init__(self):
        on_path = [shutil.which("initdb")] if shutil.which("initdb") else []
        found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), *on_path]
        self._programs = Path(
            found[0] if found else unavailable("PostgreSQL's initdb is not installed")
        ).parent
        self._scratch = tempfile.TemporaryDirectory(prefix="pg")
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(self._scratch.name, self._user)
        self.port, self.running = free_port(), False
        self._run("initdb", "--username=slimfn", "--auth=trust", "--encoding=utf8", "--no-sync")
        self.start()

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "start", "--wait", "--log=log", "-o", options)
        self.running = True

    def stop(self):
        """As a crash would, so that the next start has to recover."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")
        self.running = False

    def new_database(self):
        """Its URL."""
        if not self.running:
            self.start()
        name = f"test_{secrets.token_hex(4)}"
        self.query(self._url("postgres"), f"CREATE DATABASE {name}")
        return self._url(name)

    def query(self, url, sql):
        with psycopg.connect(url, autocommit=True) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def dump_and_restore(self, url):
        """The URL of the copy."""
        dump = subprocess.run(
            [self._programs / "pg_dump", "-Fc", url], capture_output=True, check=True
        ).stdout
        subprocess.run(
            [self._programs / "pg_restore", "-d", copy := self.new_database()], input=dump, check=True
        )
        return copy

    def process_ids(self):
        return [
            pid
            for (pid,) in self.query(
                self._url("postgres"),
                "SELECT pid FROM pg_stat_activity WHERE datname <> 'postgres' OR backend_type LIKE '%writer'",
            )
        ]

    def close(self):
        if self.running:
            self.stop()
        self._scratch.cleanup()

    def _url(self, name):
        return f"postgresql://slimfn@127.0.0.1:{self.port}/{name}"

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", "data", *arguments]
        result = subprocess.run(
            command, cwd=self._scratch.name, user=self._user, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
