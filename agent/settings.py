"""What an operator can set, and the defaults. The command line imports this, so it stays light."""

import os
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

KIB = 1024
MIB = 1024 * KIB

DEFAULT_WS_PORT = 5003
DEFAULT_PEER_PORT = 5004
DEFAULT_DEBUGPY_PORT = 5678
DEFAULT_BASE_IMAGE = "python:3.12-slim"

Network = IPv4Network | IPv6Network


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "slimfn"


@dataclass(frozen=True)
class Limits:
    """Sizes are in bytes and times in seconds."""

    max_body: int = 512 * MIB
    max_head: int = 64 * KIB
    max_log_line: int = 64 * KIB
    max_log_history: int = 16 * MIB
    max_config_file: int = MIB
    max_waiting: int = 1024
    max_connections: int = 4096
    max_message: int = 16 * MIB
    max_spool: int = 1024 * MIB
    max_queue: int = 4096 * MIB
    max_result: int = MIB
    max_results: int = 256 * MIB
    result_ttl: float = 24 * 60 * 60
    cron_catch_up: float = 60 * 60
    client_timeout: float = 60
    register_timeout: float = 10
    worker_timeout: float = 60
    start_timeout: float = 60
    prepare_timeout: float = 600
    drain_timeout: float = 30


@dataclass(frozen=True)
class Settings:
    paths: tuple[Path, ...] = ()
    host: str = "127.0.0.1"
    port: int = 8080
    ws_port: int | None = None  # None takes the default if it is free, and 0 is off
    replica_port: int = 0
    data_dir: Path = field(default_factory=default_data_dir)
    db: str | None = field(default=None, repr=False)
    advertise: str | None = None
    peer_port: int | None = None
    runtime: str = "process"
    base_image: str | None = None
    socket_dir: Path | None = None
    socket_volume: str | None = None
    networks: tuple[str, ...] = ()
    namespace: str | None = None
    sidecar_image: str | None = None
    service_url: str | None = None
    max_memory: int | None = None
    token: str | None = field(default=None, repr=False)
    worker_token: str | None = field(default=None, repr=False)
    no_auth: bool = False
    public_url: str | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    trusted_proxies: tuple[Network, ...] = ()
    cors_origins: tuple[str, ...] = ()
    scrape_interval: float = 5
    keep_revisions: int = 10
    secret_key_file: Path | None = None
    watch: bool = False
    debug: bool = False
    debugpy_ports: tuple[tuple[str, int], ...] = ()  # each after its function's name
    limits: Limits = Limits()

    @property
    def watched_paths(self) -> tuple[Path, ...]:
        return self.paths if self.watch else ()
