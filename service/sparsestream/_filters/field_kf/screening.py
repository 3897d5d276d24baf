"""Tells faulty readings from real ones: spikes, junk such as a failing thermometer's 294 °C, and stuck sensors."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.nodes import Nodes, median
from sparsestream._model.arrays import Array


class Verdict(NamedTuple):
    """Masks over the nodes. The readings in none of them are believed."""

    spike: Array
    """Far from its prediction. It is reported as read, and nothing else follows it unless the next reading agrees."""
    junk: Array
    """Far from the rest of the field too."""
    stuck: Array
    jump: Array
    """Believed, but as a move of that node alone."""
    restart: Array
    """Believed, as the node's new level: its first reading, or junk that lasts."""


class Screen(NamedTuple):
    previous: Array
    """Each node's last reading, believed or not."""
    before_leap: Array
    """If that was the first to be wild, what had been predicted. Otherwise NaN."""
    strikes: Array
    """How many wild readings it has just sent."""
    doubt: Array
    """The variance that stands for the chance that its last reading, a leap or a repeat, was misjudged."""
    run: Array
    """How often it has just repeated itself while other nodes changed."""
    longest_run: Array
    repeats: Array
    changes: Array
    """Counts of its readings before this run."""
    record: float = 0.0
    """The largest recent surprise that proved real. Where readings often leap, a leap is no spike."""
    confirmed: int = 0
    """Leaps that the next reading bore out, less those that it did not."""
    fell: Array | bool = False
    """For each node, whether the value that it now holds began as junk."""

    @classmethod
    def blank(cls, n: int) -> "Screen":
        unknown = np.full(n, np.nan)
        none = np.zeros(n)
        return cls(unknown, unknown, none, none, none, none, none, none)

    def judge(self, y: Array, predicted: Array, variance: Array, nodes: Nodes) -> tuple["Screen", Verdict]:
        """`y` is NaN for the nodes that are silent."""
        read, heard, error = ~np.isnan(y), nodes.heard, (y - predicted) ** 2
        screen, stuck = self._counted(y, nodes)
        surprise = error / (variance * (1 + 8 / (screen.changes + 1)))  # a scale from few steps is unsure
        judged = surprise[read & heard]
        usual = median(judged) if len(judged) >= h.QUORUM else 0
        wild = heard & ~stuck & (surprise > h.WILD**2 * min(max(2.2 * usual, 1), h.LOUDEST))
        junk, is_known = wild, nodes.changes >= h.QUORUM
        if wild.any():
            is_minority = wild.sum() < h.QUORUM or 2 * wild.sum() <= read.sum()
            junk = wild & _outlandish(y, predicted, nodes) & is_minority
            wild &= junk | ((surprise > max(h.SPIKE**2, 2 * self.record)) & is_known)
        agrees = ~junk | ((y - self.previous) ** 2 < error / 4)
        strikes = np.where(read, wild * (1 + agrees * self.strikes), self.strikes)
        # In a stream whose leaps have mostly proved real, they are believed at once.
        held = wild & (strikes < np.where(junk, h.QUORUM, 2)) & (self.confirmed < np.where(junk, h.QUORUM, 1))
        settled = read & ~np.isnan(self.before_leap)
        is_borne_out = (np.abs(y - self.previous) < np.abs(y - self.before_leap))[settled]
        confirmed = min(max(self.confirmed + 2 * int(is_borne_out.sum()) - len(is_borne_out), -h.QUORUM), 2 * h.QUORUM)
        spike = held & ~junk
        is_unconfirmed = (strikes == 1) & ~held
        doubt = np.where(read, np.where(spike | stuck | is_unconfirmed, error / 4, 0), self.doubt)
        real = surprise.max(where=read & is_known & ~(held | junk | stuck), initial=0)
        record = max(h.RECORD_MEMORY * self.record, min(real, 2 * max(h.SPIKE**2, self.record)))  # it grows by degrees
        screen = screen._replace(
            previous=np.where(read, y, self.previous),
            strikes=strikes,
            doubt=doubt,
            fell=np.where(read & (y != self.previous), junk, self.fell),
            record=float(record),
            confirmed=confirmed,
            before_leap=np.where(read, np.where(strikes == 1, predicted, np.nan), self.before_leap),
        )
        return screen, Verdict(spike, held & junk, stuck, wild & ~held & ~junk, (junk & ~held) | (read & ~heard))

    def _counted(self, y: Array, nodes: Nodes) -> tuple["Screen", Array]:
        """With the mask of stuck nodes: those in a run of one value that their own past makes beyond belief."""
        same, changed = y == self.previous, np.abs(y - self.previous) > 0
        screen = self._replace(
            run=~changed * (self.run + (same & changed.any())),
            longest_run=np.maximum(self.longest_run, changed * self.run),
            repeats=self.repeats + changed * self.run,
            changes=self.changes + changed,
        )
        stuck = same & (screen.run >= np.maximum(h.SHORTEST_STUCK, 2 * screen.longest_run))
        if stuck.any():
            chance = (screen.repeats + 1) / (screen.repeats + screen.changes + 1)
            at_a_limit = (y == 0) | ((y == np.round(y)) & ((y <= nodes.low) | (y >= nodes.high)))  # as a full car park
            stuck &= (-screen.run * np.log(chance) > h.STUCK_EVIDENCE) & (self.fell | ~at_a_limit)
        return screen, stuck


def _outlandish(y: Array, predicted: Array, nodes: Nodes) -> Array:
    """Far from the prediction and from the field, and outside of all that any two nodes have read."""
    heard = nodes.heard
    centre, second = median(predicted[heard]), min(1, heard.sum() - 1)
    far = max(h.FAR**2 * 2.2 * median((predicted[heard] - centre) ** 2), (h.GROSS * centre) ** 2)
    is_new = (y < np.sort(nodes.low[heard])[second]) | (-y < np.sort(-nodes.high[heard])[second])
    is_gross = (y - predicted) ** 2 > np.maximum(far, (h.GROSS * predicted) ** 2)
    return np.asarray(is_new & is_gross & ((y - centre) ** 2 > far))
