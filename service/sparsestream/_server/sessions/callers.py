"""Who asks: a team, a role in it, and that team's limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.schema import Count, Message
from sparsestream._server.store.store import Store

Role = Literal["admin", "read", "send"]
Right = Literal["find", "read", "send", "change"]
"""To `find` a session is to learn what a sender must know of it."""

_RIGHTS: dict[Role | None, set[Right]] = {
    "admin": {"find", "read", "send", "change"},
    "read": {"find", "read"},
    "send": {"find", "send"},
    None: set(),
}
_NAMES = {"read": "a read-only one", "send": "one that may only send", None: "none"}


class TeamLimits(Message):
    max_sessions: Count | None = None
    max_memory_mib: Count | None = None
    """The sum of its sessions' estimated sizes, in memory or at rest."""
    max_connections: Count | None = None

    def check(self, limit: str, what: str, amount: int) -> None:
        """`limit` is a field's name, without `max_`."""
        if (most := getattr(self, f"max_{limit}")) is not None and amount > most:
            message = f"{what}, {amount:,}, is past the team's limit of {most:,} (max_{limit} in --tokens)"
            raise SparseStreamError("limit_exceeded", message)


@dataclass(eq=False)
class Caller:
    team: str | None
    """None for the operator, who reaches every team's sessions."""
    role: Role | None
    """None for one who has not signed in."""
    limits: TeamLimits = field(default_factory=TeamLimits)
    on_withdrawal: set[Callable[[SparseStreamError], None]] = field(default_factory=set)
    _withdrawn: SparseStreamError | None = None

    def check(self, right: Right) -> None:
        if self._withdrawn is not None:
            raise SparseStreamError(self._withdrawn.code, self._withdrawn.message)
        if right not in _RIGHTS[self.role]:
            raise SparseStreamError("forbidden", f"token: expected one that may {right} this, got {_NAMES[self.role]}")

    def check_holdings(self, store: Store, more_sessions: int = 0, more_mib: float = 0) -> None:
        """It may wait for the store."""
        if self.team is not None and (self.limits.max_sessions or self.limits.max_memory_mib):
            sessions, mib = store.holdings(self.team)
            self.limits.check("sessions", "the number of sessions", sessions + more_sessions)
            self.limits.check("memory_mib", "the sessions' size in MiB", math.ceil(mib + more_mib))

    def withdraw(self, reason: SparseStreamError) -> None:
        self._withdrawn = reason
        for end in list(self.on_withdrawal):
            end(reason)
