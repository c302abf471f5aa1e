"""The modal model's dynamics."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.modal.least_squares import LeastSquares
from hpc_ldm.model.modal.reduction import reduction_of
from hpc_ldm.model.modal.vector_field import ModalField


class ModalDynamics(ModalField):
    """The modal ODE, started from least squares."""

    def initialise(self, statistics: DataStatistics, encode: Callable[[np.ndarray], Tensor]) -> None:
        least_squares = LeastSquares(self, reduction_of(self.spec, statistics))
        least_squares.fit(self)
        least_squares.set_units(self)
