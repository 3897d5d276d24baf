"""How much a client may ask for."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from sparsestream._model.errors import SparseStreamError, flag_of

MIB = 2**20


class About(NamedTuple):
    """A setting's help and range."""

    help: str
    least: float | None = None
    most: float | None = None


@dataclass(frozen=True)
class Limits:
    max_session_mib: Annotated[int, About("Refuse a session, or a frame, that needs more memory.", 1)] = 6144
    max_message_mib: Annotated[int, About("Refuse a larger message.", 1)] = 512
    max_nesting: Annotated[int, About("Of lists and objects in a message.", 4, 200)] = 16
    max_unknowns: Annotated[int, About("In a signal.", 1)] = 2**24
    max_measurements: Annotated[int, About("In a frame.", 1)] = 2**24
    max_particles: Annotated[int, About("Of a particle filter.", 1)] = 1_000_000
    max_iterations: Annotated[int, About("Of a solver, for a frame.", 1)] = 100_000
    max_nodes: Annotated[int, About("Of a network.", 1)] = 10_000
    max_quantities: Annotated[int, About("Of a network.", 1)] = 64
    max_readings: Annotated[int, About("In one request to a network.", 1)] = 100_000
    max_kept_mib: Annotated[int, About("Of the estimates that a session keeps on disk.", 1)] = 256
    max_sessions: Annotated[int, About("In the store.", 1)] = 20_000
    max_connections: Annotated[int, About("Websockets and requests at one time.", 1)] = 4096
    max_memory_mib: Annotated[
        int | None, About("For all sessions and messages.  [default: three quarters of the machine's]", 1)
    ] = None

    def check(self, limit: str, what: str, count: int) -> None:
        """`limit` is a field's name, without `max_`."""
        if count > getattr(self, f"max_{limit}"):
            raise self.refusal(limit, f"{what}, {count:,},")

    def refusal(self, limit: str, what: str, advice: str = "") -> SparseStreamError:
        most = f"{getattr(self, f'max_{limit}'):,}{' MiB' * limit.endswith('_mib')}"
        flag = flag_of(f"max_{limit}")
        return SparseStreamError("limit_exceeded", f"{what} is past the limit of {most} ({flag}){advice}")

    @property
    def longest_export(self) -> int:
        """In bytes: its spec, its state, and its kept estimates."""
        return MIB * (self.max_message_mib + self.max_session_mib + self.max_kept_mib)

    def allows_memory(self, needed: int) -> bool:
        return needed <= self.max_session_mib * MIB

    def allows_message(self, size: int) -> bool:
        return size <= self.max_message_mib * MIB

    def check_export(self, size: int) -> None:
        if size > self.longest_export:
            flags = "--max-message-mib, --max-session-mib and --max-kept-mib together"
            message = f"the export is past the limit of {self.longest_export // MIB:,} MiB ({flags})"
            raise SparseStreamError("limit_exceeded", message)

    def check_message(self, size: int) -> None:
        if not self.allows_message(size):
            raise self.refusal("message_mib", "the message")
