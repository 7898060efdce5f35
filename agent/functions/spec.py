"""All that the agent needs to run one function: checked, merged with its app, with defaults applied."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from agent.functions.model import (
    DEFAULT_APP,
    DEFAULT_IDLE_TIMEOUT,
    DEFAULT_TIMEOUT,
    App,
    Fn,
    Source,
    Trigger,
)
from agent.functions.options import Options, parse_options
from agent.functions.slimfaas_annotations import (
    DEFAULT_HTTP_TIMEOUT,
    PREFIX,
    RouteConfiguration,
    SlimFaasSettings,
    parse_slimfaas,
)
from fdk.wire import EXTENSIONS_VARIABLE, WITHOUT_LINE_TAGS

DEFAULT_MAX_REPLICAS = 16
DEFAULT_WEB_CONCURRENCY = 100
DEFAULT_LAST_REPLICA_TIMEOUT = 300
_MOST_PARALLEL = 100_000  # that an annotation may give


@dataclass(frozen=True, slots=True)
class Clocks:
    """Seconds. Waiting for a replica, its start included, takes nothing from the run."""

    wait: float
    run: float


@dataclass(frozen=True, slots=True)
class Bounds:
    """How many replicas there may be, and when idle ones leave."""

    minimum: int
    maximum: int
    surplus_timeout: float
    last_timeout: float


@dataclass(frozen=True, slots=True)
class SecretValue:
    version: str
    text: str | None = field(repr=False)  # None if it cannot be decrypted


@dataclass(frozen=True)
class FunctionSpec:
    app: App
    fn: Fn
    triggers: tuple[Trigger, ...]
    source: Source | None  # None if it runs from `fn.image`
    options: Options
    slimfaas: SlimFaasSettings
    stored_secrets: Mapping[str, SecretValue] = field(
        default_factory=dict
    )  # those that it names and that exist
    env_files: tuple[Path, ...] = ()  # for a folder: where the secrets that it names may be; the first wins
    secret_files: frozenset[Path] = field(default=frozenset(), compare=False)  # never uploaded or built in
    revision: int = 0  # only a deployed function has one
    virtual: bool = False  # its replicas are workers, which connect to us
    workload: str = ""  # its kind, if it was found on a cluster: Deployment or StatefulSet

    @classmethod
    def of(
        cls, app: App, fn: Fn, triggers: Iterable[Trigger] = (), source: Source | None = None
    ) -> "FunctionSpec":
        """Raises `InvalidValue` for an annotation that cannot be used."""
        annotations = app.annotations | fn.annotations
        options = parse_options(annotations)
        slimfaas = _with_room_for(options, parse_slimfaas(annotations), annotations)
        return cls(app, fn, tuple(triggers), source, options, slimfaas)

    @property
    def qualified_name(self) -> str:
        return f"{self.fn.name}.{self.app.name}"

    @property
    def label(self) -> str:
        """The shortest name that tells it apart in logs and messages."""
        return self.fn.name if self.app.name == DEFAULT_APP else self.qualified_name

    @property
    def speaks_http(self) -> bool:
        """Whether it is a plain web server, which knows nothing of Fn's contract."""
        return self.options.protocol == "http"

    @property
    def concurrency(self) -> int:
        """The calls that one replica runs at a time."""
        return self.options.concurrency or (DEFAULT_WEB_CONCURRENCY if self.speaks_http else 1)

    @property
    def is_concurrent_fdk(self) -> bool:
        """Whether it asks of its FDK more than the contract's one call at a time."""
        return not self.speaks_http and self.concurrency > 1

    @property
    def command(self) -> tuple[str, ...]:
        """What starts its source. `fdk` stands for our FDK."""
        return self.options.command or ("python" if self.speaks_http else "fdk", "func.py")

    @property
    def entry_files(self) -> list[Path]:
        """The Python files in its folder that its command names, as in `func.py` or `shop.main:app`."""
        words = (word.partition(":") for word in self.command[1:])
        names = [name.replace(".", "/") + ".py" if colon else name for name, colon, _ in words]
        folder = self.source.folder if self.source else None
        return [folder / name for name in names if folder and name.endswith(".py") and name[0] != "/"]

    @property
    def unset_secrets(self) -> list[str]:
        """Those that it names, and that the agent has not stored."""
        named = (name for name, secret in self.options.secrets.items() if secret.by_name)
        return [name for name in named if name not in self.stored_secrets]

    @property
    def runs_node(self) -> bool:
        return self.options.runtime.startswith("node") or self.command[0] in ("node", "npm", "npx")

    @property
    def tmp_size(self) -> int:
        return self.options.tmpfs_size or self.fn.memory

    def triggers_of(self, kind: str) -> list[Trigger]:
        return [trigger for trigger in self.triggers if trigger.type == kind]

    @property
    def bounds(self) -> Bounds:
        limits = filter(None, (self.options.max_replicas, self.slimfaas.scale.replica_max))
        maximum = min(
            limits,
            default=max(DEFAULT_MAX_REPLICAS, self.slimfaas.replicas_min, self.slimfaas.replicas_at_start),
        )
        last_timeout: float | None = self.slimfaas.timeout_second_before_set_replicas_min
        if last_timeout is None:
            last_timeout = self.fn.idle_timeout or DEFAULT_LAST_REPLICA_TIMEOUT
        return Bounds(
            minimum=min(self.slimfaas.replicas_min, maximum),
            maximum=maximum,
            surplus_timeout=self.fn.idle_timeout or DEFAULT_IDLE_TIMEOUT,
            last_timeout=last_timeout,
        )

    def clocks(self, route: RouteConfiguration | None = None) -> Clocks:
        """The clocks on one of SlimFaas's routes, or else on Fn's."""
        explicit = route.http_timeout if route else None
        wait = (route or self.slimfaas.configuration.default_sync).http_timeout or DEFAULT_HTTP_TIMEOUT
        usual = wait if self.speaks_http or self.virtual else DEFAULT_TIMEOUT
        return Clocks(wait, run=explicit or self.fn.timeout or usual)

    def environment(self, secrets: Mapping[str, str] | None = None) -> dict[str, str]:
        """The app's config, the function's, its secrets, and the platform's variables. The later wins."""
        # Lines for syslog can have no tags, so such a function has no handshake unless it needs one.
        needs_handshake = self.app.syslog_url and self.is_concurrent_fdk
        return {
            **self.app.config,
            **self.fn.config,
            **(secrets or {}),
            "FN_APP_ID": self.app.id,
            "FN_APP_NAME": self.app.name,
            "FN_FN_ID": self.fn.id,
            "FN_FN_NAME": self.fn.name,
            "FN_NAME": self.fn.name,
            "FN_FORMAT": "http-stream",
            "FN_MEMORY": str(self.fn.memory),
            "FN_TMPSIZE": str(self.tmp_size),
            "FN_TYPE": "sync",
            **({EXTENSIONS_VARIABLE: WITHOUT_LINE_TAGS} if needs_handshake else {}),
        }

    def runs_like(self, other: "FunctionSpec") -> bool:
        """Whether replicas started for `other` can serve this spec too."""

        def launch(spec: FunctionSpec) -> object:
            options = replace(spec.options, max_replicas=None, rate_limit=None, buffer_requests=None)
            return spec.source, options, spec.environment(), spec.app.syslog_url, spec.slimfaas.trusted

        # While a secret is missing, replicas stay as they are, since none could take their place.
        same_secrets = self.stored_secrets.items() <= other.stored_secrets.items() or (
            bool(self.unset_secrets) and not self.env_files
        )
        # Learning which image a revision's tag stands for changes nothing.
        same_tag = (self.revision, self.fn.image) == (other.revision, other.fn.image)
        same_code = self.fn.code == other.fn.code or (same_tag and not other.fn.image_id)
        return same_code and same_secrets and launch(self) == launch(other)


def _with_room_for(
    options: Options, settings: SlimFaasSettings, annotations: Mapping[str, object]
) -> SlimFaasSettings:
    """Unless they are given, the queue's limits let it fill a replica that runs calls side by side."""
    if options.protocol == "http" or not options.concurrency:
        return settings
    limits = {
        "NumberParallelRequest": "number_parallel_request",
        "NumberParallelRequestPerPod": "number_parallel_request_per_pod",
    }
    unset = [name for key, name in limits.items() if annotations.get(PREFIX + key) in (None, "")]
    room = min(options.concurrency, _MOST_PARALLEL)
    return replace(settings, **{name: max(getattr(settings, name), room) for name in unset})
