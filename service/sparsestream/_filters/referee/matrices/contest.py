"""One frame's contest among the models: who runs on, who rests, and who is started afresh.

After a shock, the first few of the lineup start on that frame alone, and join if one does better with no past than all
did with theirs. Otherwise the `rota` says whose turn it is for a fresh start, one in a frame at most.
"""

import math
from typing import Any, NamedTuple

from sparsestream._compiled import kernel, shared
from sparsestream._filters.models.base import MatrixModel, Readings
from sparsestream._filters.referee.matrices.noise import Misfit
from sparsestream._filters.referee.matrices.rival import Entry, Past, Rival, caught_up, opened, white_evidence
from sparsestream._filters.referee.matrices.rota import Rota
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy, log_weight, sum_of_squares

# Evidence is in nats.
OPENERS = 3  # models that start in one frame, which bounds its time. The last waits if the first convinces
FAR_BEHIND = 12.0  # a rival this far behind the leader rests
PROBATION = 100.0  # and a newcomer, which has yet to learn, may be this much further
_YOUNG = 0.5  # a newcomer with more youth has seen too little to oust one of its own model, or be ousted by it
_SHOCK = 0.5  # of a surprising frame's energy that went unpredicted
_ONSET, _FEWEST = 4.0, 16  # or so many times the last frame's power, over at least so many readings
CUT = 8.0  # by which a fresh start must then beat the past
_APPRAISAL, LONE_APPRAISAL = 4, 64  # frames between looks at the savings: of several rivals, and of one
_CHECKED = 0.5  # of a frame's degrees of freedom. A leader that leaves fewer could hardly be surprised
_CONVINCING = 1.0  # a leader's saving for each reading, as the logarithm of a ratio of variances


class Ranking(NamedTuple):
    entries: list[Entry]
    """The leader comes first."""
    past: tuple[Past, ...]
    """The earlier frames that are still taken to be of this signal."""
    rota: Rota


class Contest(NamedTuple):
    models: list[MatrixModel[Any]]
    readings: Readings

    def first(self, mean: Array | None) -> Ranking:
        """`mean` is as in `MatrixModel.start`."""
        if not (entries := self._openers(mean)):
            raise FloatingPointError("no model explains the frame")
        return Ranking(entries, (), Rota.of(len(self.models)))

    def after(self, rivals: tuple[Rival, ...], past: tuple[Past, ...], rota: Rota, frames: int) -> Ranking:
        """`rivals` have predicted this frame, which follows so many `frames`."""
        readings = self.readings
        turns = [
            Entry(rival, rival.turn(model, readings))
            for rival in rivals
            if (model := self.models[rival.place]).suits(readings)
        ]
        leader_evidence = next((turn.log_evidence for _, turn in turns if turn.log_evidence > -math.inf), -math.inf)
        entries = [Entry(rival.after(turn, leader_evidence), turn) for rival, turn in turns]
        if not (entries := _ranked(self._obedient(entries))):
            return self.first(None)
        if not readings.power:  # which nothing could be started on
            return Ranking(entries, past, rota)
        if self._is_shock(turns[0], past):
            if fresh := self._after_cut(entries):
                return Ranking(_ranked([*self._appraised(entries), *fresh]), (), Rota.of(len(self.models)))
            rota = rota.after_shock()

        leader, turn = entries[0]
        is_checked = turn.is_routine and leaves_enough(turn.misfit, readings.y)
        is_convincing = convinces(leader, readings.y)
        rota = rota.later(leader.saving, is_checked, is_convincing)
        while (place := rota.next) is not None and not self._suits(place, past):
            rota = rota.after_start(place, math.inf)
        if place is not None:
            entries, behind = self._with_newcomer(entries, place, past)
            rota = rota.after_start(place, behind if is_checked or is_convincing else 0.0)
            rota = rota if entries[0].rival.place == leader.place else rota.after_fall(leader.place)
        elif frames % (_APPRAISAL if len(entries) > 1 else LONE_APPRAISAL) == 0:
            entries = self._appraised(entries)
        return Ranking(entries, past, rota)

    def _is_shock(self, leader: Entry, past: tuple[Past, ...]) -> bool:
        """Whether the frame may be of another signal. Stated steps rule that out."""
        (before, turn), y = leader, self.readings.y
        model = self.models[before.place]
        if model.problem.has_stated_steps:
            return False
        if turn.is_routine:  # a model that takes large steps may be surprised by nothing
            return bool(past) and is_onset(y, past[-1].readings.y)
        missed = energy(y - model.expected(before.state, self.readings.a, self.readings.weights))
        return turn.is_surprise or turn.is_louder or missed > _SHOCK * energy(y)

    def _openers(self, mean: Array | None) -> list[Entry]:
        suited = [place for place in range(len(self.models)) if self._suits(place, ())]
        entries: list[Entry] = []
        for count, place in enumerate(suited[:OPENERS]):
            if count < OPENERS - 1 or not self._is_plain(entries, suited[0]):
                entries = _ranked([*entries, opened(place, self.models[place], self.readings, mean)])
        return entries

    def _is_plain(self, entries: list[Entry], first: int) -> bool:
        """Whether the `first` model leads and convinces. Under like columns, a wrong support would too."""
        leads = bool(entries) and entries[0].rival.place == first
        return leads and convinces(entries[0].rival, self.readings.y) and not self.readings.a.has_like_columns

    def _after_cut(self, entries: list[Entry]) -> list[Entry]:
        """The openers, if they explain the frame better with no past. Otherwise none."""
        if not (fresh := self._openers(None)):
            return []
        alone = fresh[0].rival.saving + white_evidence(self.readings) - CUT
        if alone <= max(turn.log_evidence for _, turn in entries):
            return []
        return [Entry(rival._replace(record=alone - entries[0].turn.log_evidence), turn) for rival, turn in fresh]

    def _suits(self, place: int, past: tuple[Past, ...]) -> bool:
        model = self.models[place]
        return model.suits(self.readings) and all(model.suits(each.readings) for each in past)

    def _with_newcomer(self, entries: list[Entry], place: int, past: tuple[Past, ...]) -> tuple[list[Entry], float]:
        """Also gives how far the newcomer is behind the leader."""
        entries = self._appraised(entries)
        leader, turn = entries[0]
        least_saving = leader.saving / 2 - FAR_BEHIND if leader.saving > PROBATION / 2 else -math.inf
        frames = (*past, Past(self.readings, turn.log_evidence))
        if (newcomer := caught_up(place, self.models[place], frames, least_saving)) is None:
            return entries, math.inf
        behind = leader.score - newcomer.rival.score
        return _ranked(self._obedient([*entries, newcomer])), max(behind, 0) if math.isfinite(behind) else math.inf

    def _obedient(self, entries: list[Entry]) -> list[Entry]:
        """Under stated steps, of the rivals that are not sparse, only the plainest and oldest.

        They tell one story, so another could beat it only by forgetting what the steps say to keep.
        """
        problem = self.models[0].problem
        if not problem.has_stated_steps or len(entries) < 2:
            return entries
        sparse, dense = list[Entry](), list[Entry]()
        for each in (each for each in entries if math.isfinite(each.rival.score)):
            support = self.models[each.rival.place].belief(each.rival.state).support
            (dense if support is None or 2 * len(support) > problem.size else sparse).append(each)
        dense.sort(key=lambda each: (self.models[each.rival.place].handicap, each.rival.youth))
        return sparse + dense[:1]

    def _appraised(self, entries: list[Entry]) -> list[Entry]:
        return _ranked([each.appraised(self.models[each.rival.place], self.readings) for each in entries]) or entries


@shared
def leaves_enough(misfit: Misfit, y: Array) -> bool:
    return misfit.freedom > _CHECKED * len(y)


def convinces(rival: Rival, y: Array) -> bool:
    return rival.saving > _CONVINCING * log_weight(y.dtype) * len(y)


@kernel
def is_onset(y: Array, last: Array) -> bool:
    return len(y) >= _FEWEST and sum_of_squares(y) / len(y) > _ONSET * sum_of_squares(last) / len(last)


def _ranked(entries: list[Entry]) -> list[Entry]:
    """Those that are worth running on, the leader first and with a record of 0. Of each model, only the better."""
    entries = [each for each in entries if math.isfinite(each.rival.score)]
    if not entries or (len(entries) == 1 and not entries[0].rival.record):
        return entries
    entries.sort(key=lambda each: -each.rival.score)
    leader, kept = entries[0].rival, dict[tuple[int, bool], Entry]()
    for rival, turn in entries:
        if leader.score - rival.score < FAR_BEHIND + PROBATION * rival.youth:
            relative = rival._replace(record=rival.record - leader.record)
            kept.setdefault((rival.place, rival.youth > _YOUNG), Entry(relative, turn))
    return list(kept.values())
