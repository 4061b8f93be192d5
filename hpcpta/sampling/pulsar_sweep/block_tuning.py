"""What a chain has learnt of its large pulsars' block approximations: where they are built, and how they err."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    held_counts: Indices  # for every pulsar, as in TurnSettings

    @classmethod
    def about(cls, draws: Matrix, pulsar_count: int) -> Self:
        """Return the tuning of blocks that are built about these draws, before any error has been measured."""
        measurements = np.zeros((0, FIRST_SUM + 2 * BINS), np.float32)
        return cls(
            draws, measurements, np.zeros(0, np.intp), np.zeros((0, *FIT_SHAPE)), np.zeros(pulsar_count, np.intp)
        )

    def fits_by_pulsar(self) -> dict[int, Matrix]:
        """Return the fit of the error of each pulsar that has one."""
        return dict(zip(self.pulsars.tolist(), self.fits, strict=True))

    def record(self, step: int, errors: Mapping[int, Sequence[BlockError]]) -> None:
        """Keep the errors that each pulsar's exact tests measured in one step, and forget the oldest."""
        rows = [
            np.concatenate([[step, pulsar, each.error], each.start, each.end])
            for pulsar, of_pulsar in errors.items()
            for each in of_pulsar
            if np.isfinite(each.error)
        ]
        first_kept = np.searchsorted(self.measurements[:, STEP], step - KEPT_STEPS)
        self.measurements = np.vstack([self.measurements[first_kept:], *rows], dtype=np.float32)

    def forget_measurements(self) -> None:
        """Free the measurements, once no fit is to come."""
        self.measurements = self.measurements[:0].copy()

    def fit(self, by_chain: Sequence[NDArray[np.float32]], steps: int) -> None:
        """Fit each pulsar's error to what some chains with these same blocks have measured in their first `steps`."""
        rows = np.vstack(by_chain, dtype=float)
        rows = rows[rows[:, STEP] < steps]
        self.pulsars = np.unique(rows[:, PULSAR]).astype(np.intp)
        self.fits = np.zeros((len(self.pulsars), *FIT_SHAPE))
        for fit, pulsar in zip(self.fits, self.pulsars, strict=True):
            of_pulsar = rows[rows[:, PULSAR] == pulsar]
            starts, ends = np.split(of_pulsar[:, FIRST_SUM:], 2, axis=1)
            fit[:] = fit_error(starts, ends, of_pulsar[:, ERROR])
