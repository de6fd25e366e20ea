"""The stretches of time in which a register is searched."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass
class Spans:
    """For each row, whose records are wanted: those with after < time <= until."""

    ids: pa.Array
    after: np.ndarray
    until: np.ndarray
