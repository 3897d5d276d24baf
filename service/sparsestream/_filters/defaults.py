"""The default filters: each is a list of models for the referee."""

from typing import Any

from pydantic import StrictBool

from sparsestream._filters.base import Params
from sparsestream._filters.models import fresh_support, moving_support, shared
from sparsestream._filters.models.base import MatrixModel
from sparsestream._filters.models.fresh_support import FreshSupport
from sparsestream._filters.models.gaussian_process import model as gaussian_process
from sparsestream._filters.models.gaussian_process.kernels import COSINES, LONGEST_EXACT
from sparsestream._filters.models.gaussian_process.model import GaussianProcess, Still
from sparsestream._filters.models.moving_support import MovingSupport
from sparsestream._filters.models.pictures import lone_pixels, sharing
from sparsestream._filters.models.pictures.base import PictureModel
from sparsestream._filters.models.pictures.lone_pixels import LonePixels
from sparsestream._filters.models.pictures.moving import state as moving
from sparsestream._filters.models.pictures.moving.model import MovingPicture
from sparsestream._filters.models.scale_mixture import model as scale_mixture
from sparsestream._filters.models.scale_mixture.model import TALLEST, ScaleMixture
from sparsestream._filters.models.sensors import autoregression, cycle, plain, static
from sparsestream._filters.models.sensors.autoregression import Autoregression, RandomWalk, StatedWalk
from sparsestream._filters.models.sensors.base import SensorModel
from sparsestream._filters.models.sensors.neighbourhoods import Neighbourhoods
from sparsestream._filters.models.sensors.plain import LastValue
from sparsestream._filters.models.sensors.static import Static
from sparsestream._filters.models.shared import WithGain, WithOffset
from sparsestream._filters.models.sparse_plus_smooth import SparsePlusSmooth
from sparsestream._filters.models.spike_slab import model as spike_slab
from sparsestream._filters.models.spike_slab.model import SpikeSlab
from sparsestream._filters.referee.matrices.referee import MatrixReferee
from sparsestream._filters.referee.pictures.referee import PictureReferee
from sparsestream._filters.referee.sensors.referee import SensorReferee
from sparsestream._model.schema import NonNegative


class SparseEp(MatrixReferee):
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

    def lineup(self) -> list[MatrixModel[Any]]:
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


class FieldKf(SensorReferee):
    name = "field-kf"
    summary = "The default for sensor networks: Kalman filters that learn how the nodes move, together and by the day."
    operators = ("select",)
    outputs = ("x", "std")
    _uses_basis = False
    _records = (autoregression.State, static.State, plain.State)
    _revision = 3

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        shapes = (Neighbourhoods(n, whole).shape for whole in (autoregression.WHOLE, static.WHOLE))
        moving, still = (count * size**2 for count, size in shapes)
        return 340 * moving + 4 * still + min(cycle.HISTORY * n, cycle.HISTORY_NUMBERS) + 128 * n + 8 * m

    def lineup(self) -> list[SensorModel[Any]]:
        n = self.stated.nodes
        if self.problem.has_stated_dynamics:
            return [StatedWalk(self.stated.transition(), self.stated.process)]
        return [RandomWalk(n), Autoregression(n), Static(n), LastValue(n), LastValue(n, rate=0.5)]


class ImageKfParams(Params):
    edge_weight: NonNegative | None = None
    """The weight of total variation. More gives flatter pictures. By default it starts near 2, and is then steered."""
    follow_motion: StrictBool = True
    """Whether to move the prediction along the optical flow. It saves time to say no, if nothing moves."""


class ImageKf(PictureReferee[ImageKfParams]):
    name = "image-kf"
    summary = "The default for pictures: a matrix-free Kalman filter with total variation and optical flow."
    params_type = ImageKfParams
    operators = ("fourier", "hadamard", "sinusoid", "dense", "select")
    outputs = ("x", "std")
    _uses_basis = False
    _records = (lone_pixels.State, sharing.State, moving.State)
    _revision = 3

    @classmethod
    def footprint(cls, n: int, m: int, params: ImageKfParams) -> int:
        return 8 * m

    def lineup(self) -> list[PictureModel[Any]]:
        lead = MovingPicture(self.problem, self.params.edge_weight, self.params.follow_motion)
        if self.problem.has_stated_dynamics:
            return [lead]
        return [
            lead,
            sharing.Sharing(rate=1),
            sharing.Sharing(rate=0.12),
            sharing.Still(rate=0.12),
            LonePixels(self.problem),
        ]
