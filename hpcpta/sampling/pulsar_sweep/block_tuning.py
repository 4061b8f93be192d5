"""What a chain has learnt of its large pulsars' block approximations: where they are built, and how they err."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hpcpta.likelihood.reduced.block_error import BINS, FIT_SHAPE, fit_error
from hpcpta.quantities import Array, Indices, Matrix
from hpcpta.sampling.pulsar_sweep.turn import BlockError

KEPT_STEPS = 250  # the latest of a chain, whose measurements of the errors are kept

# The columns of a measurement. After these come the bins' sums at the start of the sweeps, and then at their end.
STEP, PULSAR, ERROR, FIRST_SUM = range(4)


@dataclass
class BlockTuning:
    """The draws about which the blocks are built, and the fits of their errors.

    The blocks must stay as they are, or the measurements of their errors would no longer hold.
    """

    draws: Matrix
    measurements: NDArray[np.float32]  # a row for each exact test, in single precision to keep the checkpoint small
    pulsars: Indices  # that have a fit
    fits: Array  # for each of those
    rounds: Indices  # for every pulsar: TurnSettings.rounds_on_blocks
    unfitted: NDArray[np.float32] | None = None  # measurements to which the errors are to be fitted at the next step

    @classmethod
    def about(cls, draws: Matrix, pulsar_count: int) -> Self:
        """Return the tuning of blocks that are built about these draws, before any error has been measured."""
        measurements = np.zeros((0, FIRST_SUM + 2 * BINS), np.float32)
        return cls(draws, measurements, np.zeros(0, np.intp), np.zeros((0, *FIT_SHAPE)), np.ones(pulsar_count, np.intp))

    def fits_by_pulsar(self) -> dict[int, Matrix]:
        """Return the fit of the error of each pulsar that has one."""
        return dict(zip(self.pulsars.tolist(), self.fits, strict=True))

    def record(self, step: int, errors: Mapping[int, Sequence[BlockError]]) -> None:
        """Keep the errors that each pulsar's exact tests measured in one step, and forget the oldest."""
        rows = [
            np.concatenate([[step, pulsar, each.error], *each.sums])
            for pulsar, of_pulsar in errors.items()
            for each in of_pulsar
            if np.isfinite(each.error)
        ]
        first_kept = np.searchsorted(self.measurements[:, STEP], step - KEPT_STEPS)
        self.measurements = np.vstack([self.measurements[first_kept:], *rows], dtype=np.float32)

    def forget_measurements(self) -> None:
        """Free the measurements, once no fit is to come."""
        self.measurements = self.measurements[:0].copy()

    def fit_later(self, by_chain: Sequence[NDArray[np.float32]], steps: int) -> None:
        """Keep for the next fit what some chains with these same blocks have measured in their first `steps`."""
        rows = np.vstack(by_chain)
        self.unfitted = rows[rows[:, STEP] < steps]

    def fit_if_due(self) -> None:
        """Fit each pulsar's error to any measurements that were kept for that."""
        if self.unfitted is not None:
            self.pulsars, self.fits = _fit_errors(self.unfitted.tobytes())
            self.unfitted = None


@lru_cache(maxsize=1)  # The chains on a rank have pooled the same measurements.
def _fit_errors(measurements: bytes) -> tuple[Indices, Array]:
    """Return the pulsars that these measurements are of, and the fit of each one's error."""
    rows = np.frombuffer(measurements, np.float32).reshape(-1, FIRST_SUM + 2 * BINS).astype(float)
    pulsars = np.unique(rows[:, PULSAR]).astype(np.intp)
    fits = np.zeros((len(pulsars), *FIT_SHAPE))
    for fit, pulsar in zip(fits, pulsars, strict=True):
        of_pulsar = rows[rows[:, PULSAR] == pulsar]
        starts, ends = np.split(of_pulsar[:, FIRST_SUM:], 2, axis=1)
        fit[:] = fit_error(starts, ends, of_pulsar[:, ERROR])
    return pulsars, fits
