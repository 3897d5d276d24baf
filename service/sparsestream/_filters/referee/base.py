"""A filter that runs a lineup of models against each other, and knows none of them by name."""

from abc import abstractmethod
from functools import cached_property
from operator import itemgetter
from typing import Any, Generic, TypeVar

from sparsestream._filters.base import P, SelfTuning, State
from sparsestream._filters.models.base import Model

Entrant = TypeVar("Entrant", bound=Model[Any])


class Referee(SelfTuning[P, State], Generic[Entrant, P, State]):
    @abstractmethod
    def lineup(self) -> list[Entrant]:
        """The models, in the order in which they are first tried."""

    @abstractmethod
    def standings(self, state: State) -> dict[int, dict[str, Any]]:
        """The `weight` of each model that is running, and what it has learnt, by its place in the lineup."""

    @cached_property
    def models(self) -> list[Entrant]:
        return self.lineup()

    def _describe(self, state: State) -> dict[str, Any]:
        standings = self.standings(state)
        unused: dict[str, Any] = {"weight": 0.0}
        models = [{"name": each.name} | standings.get(place, unused) for place, each in enumerate(self.models)]
        return super()._describe(state) | {"models": sorted(models, key=itemgetter("weight"), reverse=True)}
