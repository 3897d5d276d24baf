"""Puts readings in order, and into short bins of time. It knows no filter, and reads no clock.

A bin stays *open* to late readings until the network's time is `lateness` past it. A reading that would move that time
far ahead is a *leap*. It may be a wrong clock's, and would then make all others late, so it needs a witness.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, TypeAlias

from sparsestream._model.network import NetworkSpec, Reading, Refusal

BINS = 3  # in a step, so that nodes on their own clocks are told apart
_PATIENCE = 20  # steps beyond the real time that has passed, within which a reading is no leap
_FURTHEST = 366 * 86400.0  # seconds beyond the real time, past which no witness helps
_FEW = 3  # readings. So few may all be of a wrong clock; and so many requests in a row bear out a leap
_WITNESSES = 100  # readings after a leap, among which one is sought
_UNSET = 1e9  # a Unix time before this is of a clock that was never set

Bin: TypeAlias = dict[tuple[str, str, float], float]
"""Values by their node, quantity and time."""


class Intake(NamedTuple):
    time: float | None = None
    """That of the newest reading taken."""
    arrived: float = 0.0
    """The real time at which a reading was last taken."""
    readings: int = 0
    bins: dict[int, Bin] = {}  # noqa: RUF012
    """The open ones, by their number. They are never changed in place."""
    leap: tuple[str, float, int] | None = None
    """The node and time of the last that was refused, and how many requests have brought nothing else."""


class Sorted(NamedTuple):
    intake: Intake
    taken: list[Reading]
    counts: Counter[str]
    """Of the readings that are `taken`, `duplicate` and `late`."""
    refused: list[Refusal]
    is_afresh: bool
    """Whether all that came before proved to be of a wrong clock."""


def bin_of(time: float, spec: NetworkSpec) -> int:
    return round(time * BINS / spec.step_seconds)


def sort(intake: Intake, readings: list[Reading], now: float, spec: NetworkSpec, nodes: Collection[str]) -> Sorted:
    """`nodes` are those that have been heard, and `now` is the real time."""
    time, arrived, count, bins, leap = intake
    bins, copied, heard, is_afresh = dict(bins), set[int](), set(nodes), False
    taken, counts, refused = list[Reading](), Counter[str](), list[Refusal]()
    last_leap = None
    readings, lateness = sorted(readings, key=lambda each: each.time), spec.lateness
    patience = max(_PATIENCE * spec.step_seconds, 2 * lateness)
    for place, reading in enumerate(readings):
        ahead = 0.0 if time is None else reading.time - time
        # A reading from the real future gets less patience, as a clock is often an hour off.
        most = max(lateness, 2 * spec.step_seconds) if reading.time > now else patience
        is_leap = count >= _FEW and ahead > most + max(now - arrived, 0)
        if reading.time > now + _FURTHEST or (
            is_leap and not _is_borne_out(readings, place, leap, time, now, patience, is_alone=heard == {reading.node})
        ):
            cause = f"{reading.time - now:.0f} s from now" if reading.time > now else f"{ahead:.0f} s after the newest"
            message = f"time: expected one near the other readings', got one {cause}. Check the node's clock and unit"
            refused.append(Refusal(index=reading.place, message=message))
            if reading.time <= now + _FURTHEST:
                streak = 0 if counts["taken"] else 1 + (intake.leap[2] if intake.leap else 0)
                last_leap = reading.node, reading.time, streak
            continue
        if time is not None and ahead < -lateness:
            is_unsure = count < _FEW or (len(heard) == 1 and reading.node not in heard)
            if not (is_unsure and (time > now or (count < _FEW and ahead < -patience))):
                counts["late"] += 1
                continue
            time, count, bins, heard, taken, is_afresh = None, 0, {}, set(), [], True
            copied.clear()
        known = bins.get(number := bin_of(reading.time, spec), {})
        keyed = {(reading.node, quantity, reading.time): value for quantity, value in reading.values.items()}
        if not (new := {key: value for key, value in keyed.items() if key not in known}):
            counts["duplicate"] += 1
            continue
        if number not in copied:
            bins[number] = dict(known)
            copied.add(number)
        bins[number].update(new)
        time, arrived, count, leap = reading.time if time is None else max(time, reading.time), now, count + 1, None
        heard.add(reading.node)
        taken.append(reading)
        counts["taken"] += 1
    return Sorted(Intake(time, arrived, count, bins, last_leap or leap), taken, counts, refused, is_afresh)


def _is_borne_out(
    readings: list[Reading],
    place: int,
    leap: tuple[str, float, int] | None,
    time: float | None,
    now: float,
    patience: float,
    is_alone: bool,
) -> bool:
    """By another node at about that time, in this request or the last; or by the same, if no other is speaking."""
    node, when = readings[place][1:3]
    if time is not None and time < _UNSET and abs(when - now) < patience:
        return True
    if leap is not None and abs(when - leap[1]) < patience and (leap[0] != node or is_alone or leap[2] >= _FEW - 1):
        return True
    for other in readings[place + 1 : place + 1 + _WITNESSES]:
        if other.time - when < patience and (other.node != node or (is_alone and other.time > when)):
            return True
    return False


def closed(intake: Intake, spec: NetworkSpec) -> tuple[Intake, dict[int, Bin], int]:
    """Without the bins that no reading can reach any more. Also gives those, and the number of the first open one."""
    first = bin_of((intake.time or 0) - spec.lateness, spec)
    kept = {number: each for number, each in intake.bins.items() if number >= first}
    return intake._replace(bins=kept), {n: each for n, each in intake.bins.items() if n < first}, first
