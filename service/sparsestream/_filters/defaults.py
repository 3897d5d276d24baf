"""The default filters: each is a list of models for the referee."""

from typing import Any

from sparsestream._filters.base import Params
from sparsestream._filters.models import fresh_support, moving_support, shared
from sparsestream._filters.models.base import Model
from sparsestream._filters.models.fresh_support import FreshSupport
from sparsestream._filters.models.gaussian_process import model as gaussian_process
from sparsestream._filters.models.gaussian_process.kernels import COSINES, LONGEST_EXACT
from sparsestream._filters.models.gaussian_process.model import GaussianProcess, Still
from sparsestream._filters.models.moving_support import MovingSupport
from sparsestream._filters.models.scale_mixture import model as scale_mixture
from sparsestream._filters.models.scale_mixture.model import TALLEST, ScaleMixture
from sparsestream._filters.models.shared import WithGain, WithOffset
from sparsestream._filters.models.sparse_plus_smooth import SparsePlusSmooth
from sparsestream._filters.models.spike_slab import model as spike_slab
from sparsestream._filters.models.spike_slab.model import SpikeSlab
from sparsestream._filters.referee.referee import Referee


class SparseEp(Referee):
    name = "sparse-ep"
    summary = "The default for a matrix: sparse, compressible and smooth models compete, and each learns its own sizes."
    operators = ("dense", "select")
    outputs = ("x", "support", "std")
    _records = (
        spike_slab.State,
        scale_mixture.State,
        gaussian_process.State,
        fresh_support.State,
        moving_support.State,
        shared.OffsetState,
        shared.GainState,
    )
    _revision = 3

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        rows, held = min(m, TALLEST * n), n if n <= LONGEST_EXACT else COSINES
        return 10 * m * n + 6 * rows**2 + 16 * held**2 + (120 + COSINES * (n > held)) * n + 64 * m

    def lineup(self) -> list[Model[Any]]:
        sparse, smooth = SpikeSlab(self.problem), GaussianProcess(self.problem)
        return [
            sparse,
            smooth,
            MovingSupport(self.problem),
            ScaleMixture(self.problem),
            Still(self.problem),
            FreshSupport(self.problem),
            WithOffset(sparse),
            SparsePlusSmooth(self.problem, SpikeSlab),
            SparsePlusSmooth(self.problem, MovingSupport),
            WithOffset(smooth),
            WithGain(smooth),
        ]
