"""The one list of algorithms. A line here puts a filter in the API, the dashboard and the common tests."""

import functools
import math
from typing import Any

from sparsestream._filters.base import Filter, SelfTuning
from sparsestream._filters.defaults import FieldKf, ImageKf, SparseEp
from sparsestream._filters.models.gaussian_process.kernels import LONGEST_EXACT
from sparsestream._filters.papers.amp import Amp
from sparsestream._filters.papers.cs import Cs
from sparsestream._filters.papers.cskf import Cskf
from sparsestream._filters.papers.cskf_krylov import CskfKrylov
from sparsestream._filters.papers.genie import Genie
from sparsestream._filters.papers.ist import Ist
from sparsestream._filters.papers.kalman import Kalman
from sparsestream._filters.papers.kf_cs import KfCs
from sparsestream._filters.papers.ls_cs import LsCs
from sparsestream._filters.papers.modified_cs import ModCs, RegModCs, WeightedL1
from sparsestream._filters.papers.pafimocs import Pafimocs
from sparsestream._filters.papers.pf import Pf
from sparsestream._filters.papers.pf_mt import PfMt
from sparsestream._filters.papers.sf_kf import SfKf
from sparsestream._filters.papers.sharing import ViewSharing, ZeroFill
from sparsestream._filters.papers.tv import Tv
from sparsestream._filters.plugins import fault_of, installed_filters
from sparsestream._model.errors import bad_session, brief, suggestion
from sparsestream._model.spec import SessionSpec

_SMALLEST_PICTURE = 16  # pixels on a side
_SMALLEST_SCANNED = 32  # a smaller grid of sensors is likelier a network, each with a level of its own

# Where a refusal names an algorithm that would serve, it names the first that does.
_ALGORITHMS: tuple[type[Filter[Any, Any]], ...] = (
    SparseEp,
    FieldKf,
    ImageKf,
    KfCs,
    Cskf,
    CskfKrylov,
    SfKf,
    Pafimocs,
    Pf,
    PfMt,
    RegModCs,
    ModCs,
    WeightedL1,
    LsCs,
    Cs,
    Ist,
    Amp,
    Kalman,
    Genie,
    Tv,
    ViewSharing,
    ZeroFill,
)
BUILT_IN = {algorithm.name: algorithm for algorithm in _ALGORITHMS}


@functools.cache
def filters() -> dict[str, type[Filter[Any, Any]]]:
    """Ours, and then those of other installed packages."""
    return BUILT_IN | installed_filters(taken=BUILT_IN)


def default(spec: SessionSpec) -> type[SelfTuning[Any, Any]]:
    """What `auto` stands for. A basis says that the signal is sparse, whatever measures it."""
    if not isinstance(spec.signal.basis, str):
        return SparseEp
    if spec.operator.kind in ("fourier", "hadamard", "sinusoid") or _is_picture(spec):
        return ImageKf
    is_network = spec.operator.kind == "select" and spec.signal.basis == "identity"
    return FieldKf if is_network and not _is_state_space(spec) else SparseEp


def _is_state_space(spec: SessionSpec) -> bool:
    """A stated matrix F lets one entry be inferred from others, which takes a Kalman filter on the whole state."""
    is_tied = spec.model.transition is not None and spec.model.transition.ndim == 2
    return is_tied and math.prod(spec.signal.shape) <= LONGEST_EXACT


def _is_picture(spec: SessionSpec) -> bool:
    """Two axes that are long enough to have neighbours, and nothing asked for that only the other defaults give."""
    signal, model = spec.signal, spec.model
    if spec.algorithm not in ("auto", ImageKf.name):  # then it would only learn the model for a sparse filter
        return False
    if len(signal.shape) != 2 or signal.basis != "identity" or "support" in (spec.outputs or ()):
        return False
    if any(
        each is not None and each.ndim
        for each in (model.noise_std, model.process_std, model.initial_std, model.transition)
    ):
        return False
    return min(signal.shape) >= (_SMALLEST_SCANNED if spec.operator.kind == "select" else _SMALLEST_PICTURE)


def serving(spec: SessionSpec) -> list[type[Filter[Any, Any]]]:
    """The algorithms that take this session's operator, the default first."""
    takers = [algorithm for algorithm in _ALGORITHMS if spec.operator.kind in algorithm.operators]
    return sorted(takers, key=lambda algorithm: algorithm is not default(spec))


def choose(spec: SessionSpec, own: type[Filter[Any, Any]] | None = None) -> type[Filter[Any, Any]]:
    """The algorithm that the spec names, or the caller's `own`."""
    if own is not None and (fault := fault_of(own)):
        raise bad_session("algorithm", "a name or a whole Filter", f"a class, but {fault}")
    if own is None and spec.algorithm == "auto":
        return default(spec)
    algorithm = own or BUILT_IN.get(spec.algorithm) or filters().get(spec.algorithm)
    if algorithm is None:
        names = ["auto", *filters()]
        got = brief(spec.algorithm) + suggestion(spec.algorithm, names)
        raise bad_session("algorithm", f"one of {', '.join(names)}", got)
    if not (algorithm._uses_basis or isinstance(spec.signal.basis, str)):
        raise bad_session("signal.basis", f"no matrix, as {algorithm.name} works on the signal itself", "one")
    if spec.operator.kind not in algorithm.operators and algorithm is not default(spec):
        got = f"{spec.operator.kind} (which {default(spec).name} takes)"
        raise bad_session("operator.kind", f"{' or '.join(algorithm.operators)} for {algorithm.name}", got)
    return algorithm


def catalogue() -> list[dict[str, Any]]:
    """The answer to `GET /v1/algorithms`."""
    auto = {
        "name": "auto",
        "summary": "The default filter for the session's operator. It needs no parameters and no model.",
        "operators": sorted({kind for algorithm in _ALGORITHMS for kind in algorithm.operators}),
        "outputs": ["x", "std"],
        "params": SelfTuning.params_type.model_json_schema(),
    }
    return [auto] + [
        {
            "name": algorithm.name,
            "summary": algorithm.summary,
            "operators": list(algorithm.operators),
            "outputs": list(algorithm.outputs),
            "params": algorithm.params_type.model_json_schema(),
        }
        for algorithm in filters().values()
    ]
