"""`pafimocs`: particle filtered modified-CS.

S. Das and N. Vaswani, "Particle filtered modified-CS (PaFiMoCS) for tracking signal sequences", the slides of a paper
at the Asilomar Conference on Signals, Systems and Computers, 2010.
"""

import numpy as np

from sparsestream._filters.papers.pf_mt import PfMt
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement


class Pafimocs(PfMt):
    """PF-MT with a step 3: each particle's support is read off its own solution."""

    name = "pafimocs"
    summary = "Das and Vaswani's PaFiMoCS: particles guess changes of support, and modified-CS corrects each guess."

    def next_support(self, values: Array, sampled: Array, measurement: Measurement, variances: Variances) -> Array:
        """The support {j : |x_j| > α} of each particle's values."""
        return np.asarray(np.abs(values) > self.params.threshold(measurement.a, variances.noise))
