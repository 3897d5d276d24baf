"""What an operator can set. Each field becomes a flag of `sparsestream serve`, and an environment variable."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from sparsestream._model.limits import About, Limits


@dataclass(frozen=True)
class Access:
    host: Annotated[str, About("The address to listen on. Any but loopback needs a token.")] = "127.0.0.1"
    port: Annotated[int, About("0 takes any free port.", 0, 65535)] = 8000
    mrd_port: Annotated[int | None, About("Take MRD streams here, from anyone: MRD has no token.", 0, 65535)] = None
    token: Annotated[str | None, About("Lets its holder read and write every session.")] = field(
        default=None, repr=False
    )
    read_token: Annotated[str | None, About("Lets its holder only read and watch every session.")] = field(
        default=None, repr=False
    )
    tokens: Annotated[Path | None, About("A TOML file of teams' tokens. A change to it takes effect at once.")] = None
    mrd_team: Annotated[str, About("The team that owns the sessions of MRD streams.")] = "default"
    no_auth: Annotated[bool, About("Listen beyond loopback with no token.")] = False
    allow_host: Annotated[list[str] | None, About("A name that this server may be reached by, or *.")] = None
    allow_origin: Annotated[list[str] | None, About("A site whose pages may use this server, or *.")] = None
    tls_cert: Annotated[Path | None, About("Serve HTTPS with this PEM certificate chain.")] = None
    tls_key: Annotated[Path | None, About("Its private key, unless that is in the same file.")] = None


@dataclass(frozen=True)
class Storage:
    data_dir: Annotated[Path | None, About("Where sessions are kept.  [default: the user's data folder]")] = None
    store: Annotated[str | None, About("Keep them at this postgresql:// URL instead.")] = field(
        default=None, repr=False
    )
    ray: Annotated[str | None, About("Run them on the Ray cluster at this address. Needs --store.")] = None
    fsync: Annotated[bool, About("Flush each frame to the disk, so that it outlives a power cut too.")] = False
    snapshot_every: Annotated[int, About("At most this many frames are replayed after a crash.", 1, 2048)] = 1024
    idle_seconds: Annotated[float, About("A session leaves memory after so long unused.", 0.01)] = 300
    retention_days: Annotated[
        float | None, About("Delete a session after so long with no frame.  [default: never]", 1e-6)
    ] = None
    channel_port: Annotated[
        int, About("With --ray, a node's hosts take frames on the ports from this one up. 0 takes any.", 0, 65535)
    ] = 0

    @property
    def retention_seconds(self) -> float:
        return 86_400 * (self.retention_days or float("inf"))


Units = Literal[
    "half", "pi", "cycles", "cycles-x", "cycles-y", "encoded", "1/m", "1/cm", "1/mm", "rad/m", "rad/cm", "rad/mm"
]


@dataclass(frozen=True)
class MrdReading:
    mrd_units: Annotated[
        Units | None, About("MRD: a trajectory's units. `half` reaches ±0.5; see the manual for the rest.")
    ] = None
    mrd_readouts: Annotated[int | None, About("MRD: end a frame after so many readouts.", 1)] = None
    mrd_oversampling: Annotated[float | None, About("MRD: of a trajectory's readouts, if the header omits it.", 1)] = (
        None
    )
    mrd_phase: Annotated[bool, About("MRD: give a phase image beside each magnitude.")] = False
    no_gradient_delays: Annotated[bool, About("Radial scans: take the trajectory as it is, and correct no delays.")] = (
        False
    )


@dataclass(frozen=True)
class Logs:
    log_level: Annotated[Literal["debug", "info", "warning", "error"], About("The least that is logged.")] = "info"
    log_format: Annotated[Literal["json", "text"] | None, About("[default: text on a terminal, else json]")] = None


@dataclass(frozen=True)
class Settings:
    """The defaults suit a server inside another program: any free port, and a store in memory."""

    access: Access = field(default_factory=lambda: Access(port=0))
    storage: Storage = field(default_factory=Storage)
    limits: Limits = field(default_factory=Limits)
    mrd: MrdReading = field(default_factory=MrdReading)
