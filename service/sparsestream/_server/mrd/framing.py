"""When a series' frames end. Counters say which frame a readout belongs to, and a flag that it is the last."""

from dataclasses import dataclass, field

from sparsestream._server.mrd.header import Geometry
from sparsestream._server.mrd.messages import Readout

_LAST = 8, 12, 14, 25  # in slice, phase, repetition, measurement

Time = tuple[int, int]
"""The counters that tell frames apart: repetition, and cardiac phase."""


@dataclass
class Framing:
    geometry: Geometry
    segmented: bool
    """Whether each cardiac phase is gathered over several heartbeats."""
    count: int | None
    """The readouts in a frame, if the user has said."""
    trusts_flags: bool
    open: dict[Time, list[Readout]] = field(default_factory=dict)
    """The readouts of each unfinished frame."""

    def before(self, readout: Readout) -> list[Time]:
        """The open frames that this readout shows to have ended: by its counters, or by starting one over again.

        Counters end none in a segmented scan. That shows when a cardiac phase has lines on one side of the centre only.
        """
        now = readout.time
        others = [time for time in self.open if time != now]
        if not self.segmented:
            self.segmented = any(time[0] == now[0] and self._is_one_sided(self.open[time]) for time in others)
        return ([] if self.segmented else others) + [now] * self._starts_again(readout)

    def after(self, readout: Readout) -> list[Time]:
        """Takes the readout, and gives the frames that end with it, in order."""
        now = readout.time
        (readouts := self.open.setdefault(now, [])).append(readout)
        if len(readouts) == self.count or (self.trusts_flags and readout.has(*_LAST) and self._may_be_whole(readouts)):
            return sorted(time for time in self.open if time <= now)
        return []

    def _may_be_whole(self, readouts: list[Readout]) -> bool:
        """Writers also flag the last readout of each average, segment or heartbeat."""
        last = readouts[-1].head.idx
        if readouts[-1].is_reference:
            return True
        awaits_segments = self.geometry.last_segment > max(each.head.idx.segment for each in readouts)
        awaits_averages = any(each.head.idx.average > last.average for each in readouts)
        return not (awaits_segments or awaits_averages or self._is_one_sided(readouts))

    def _is_one_sided(self, readouts: list[Readout]) -> bool:
        steps = [each.head.idx.kspace_encode_step_1 for each in readouts]
        return self.geometry.is_cartesian and not min(steps) < self.geometry.centre_line <= max(steps)

    def _starts_again(self, readout: Readout) -> bool:
        """Whether it repeats the first line of a frame that could be whole, as when nothing marks the frames."""
        readouts = self.open.get(readout.time)
        if not readouts or self.count or not self.geometry.is_cartesian or readouts[0].line != readout.line:
            return False
        revisits_centre = readout.line[0] == self.geometry.centre_line and len(readouts) < self.geometry.height / 2
        return not (readout.is_reference or revisits_centre or self._is_one_sided(readouts))
