"""How much a session or a message may ask for."""

from dataclasses import dataclass

from sparsestream._protocol.errors import SparseStreamError

MIB = 2**20


@dataclass(frozen=True)
class Limits:
    session_mib: int = 4096
    message_mib: int = 512

    def allows_memory(self, needed: int) -> bool:
        return needed <= self.session_mib * MIB

    def memory_refusal(self, what: str, needed: int, advice: str = "") -> SparseStreamError:
        return SparseStreamError(
            "limit_exceeded",
            f"{what} needs about {needed // MIB:,} MiB, past the limit of {self.session_mib:,} MiB "
            f"for a session (--max-session-mib){advice}",
        )

    def check_message(self, size: int) -> None:
        if size > self.message_mib * MIB:
            raise SparseStreamError(
                "limit_exceeded",
                f"the message is past the limit of {self.message_mib:,} MiB (--max-message-mib)",
            )
