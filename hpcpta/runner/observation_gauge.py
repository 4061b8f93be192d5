"""Gives the true ln L of a large array's continuous spectra from its observations, and keeps it for a resume."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hpcpta.analysis.approximation import GOOD_SCATTER, MOST_SCATTER, OutOfReachError, correlated_rows
from hpcpta.analysis.doubling import require_reach
from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar
from hpcpta.inference.uncorrelated_peak import rough_peak
from hpcpta.likelihood.reduced.compression import has_fixed_equations
from hpcpta.likelihood.reduced.correction import corrected_processes
from hpcpta.likelihood.reduced.mode_correction import ModeCorrection, octave_variances
from hpcpta.likelihood.reduced.observed_pulsar import MOST_OBSERVATIONS, first_continuous, observations_in
from hpcpta.likelihood.reduced.whole_spectrum import WholeSpectrumLikelihood, observe
from hpcpta.model.array import Model
from hpcpta.model.continuous import harmonics_of, with_harmonics
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.runner.resumable_tables import ResumableTables, mark_of

# The largest rms, over the points, of the terms that a second order in the correlations may leave out. The estimate of
# those terms has been checked against the dense engine up to about this size.
MOST_DOUBT = 0.5


class ObservationGauge:
    """Evaluates a problem's `WholeSpectrumLikelihood`, which is built only for missing numbers. It is collective."""

    def __init__(self, problem: Problem, tables: ResumableTables, ranks: Ranks) -> None:
        """Set up the gauge, whose numbers are saved in `tables`."""
        self._problem = problem
        self._tables = tables
        self._ranks = ranks
        self._harmonics = harmonics_of(problem.model)
        self._latest: tuple[int, WholeSpectrumLikelihood] | None = None

    def applies(self) -> bool:
        """Return whether every pulsar has fixed white noise, but for one EFAC, and few enough observations."""
        model = self._problem.model
        if first_continuous(model).grid.folds_at:
            return False
        if not all(has_fixed_equations(model, index) for index in range(len(model.pulsars))):
            return False

        def count(_: int, pulsar: Pulsar) -> int:
            """Return the count of one pulsar's observations."""
            return len(observations_in(model, pulsar.toas_s)[0])

        name = "counts of observations"
        counts = [] if self._tables.holds(name, 1) else self._problem.each_pulsar(count, self._ranks)
        return bool(self._tables.rows(name, 1, lambda _: counts).max() <= MOST_OBSERVATIONS)

    def log_likelihoods(self, points: Matrix) -> tuple[Vector, float]:
        """Return the true ln L at these points, and the scatter that its own errors are expected to have over them.

        Those errors come from the same residuals at every point, so they vary in proportion to their expected sizes.
        The harmonics up to which the correlations count in full are doubled until those above are weak enough.

        Raises:
            OutOfReachError: That takes more harmonics than can be afforded, or the spectrum is too flat.
        """
        model = self._problem.model
        harmonics = self._harmonics
        evidence = ""
        while True:
            try:
                require_reach(model, harmonics, correlated_rows(model, harmonics), self._ranks)
            except OutOfReachError as error:
                raise OutOfReachError(f"{evidence}{error}") from None
            name = f"whole ln L {mark_of(points)}"
            table = self._rows(name, harmonics, len(points), lambda whole, index: [*whole(points[index])])
            values, doubts, doubts_within = table.T
            if doubts_within.std() > MOST_SCATTER:
                raise OutOfReachError("the spectrum is so flat that it changes between the TOAs of one observation")
            if doubts.std() <= GOOD_SCATTER and np.sqrt(np.mean(doubts**2)) <= MOST_DOUBT:
                return values, float(np.hypot(doubts.std(), doubts_within.std()))
            evidence = f"the correlations above harmonic {harmonics} are strong, and "
            harmonics *= 2

    def uncorrelated_gains(self, points: Matrix) -> Vector:
        """Return what the power above the model's last harmonic adds to ln L at these points, without correlations."""

        def gain(whole: WholeSpectrumLikelihood, index: int) -> list[float]:
            """Return the gain at the point of this index, as a row of a saved table."""
            return [whole.uncorrelated_gain(points[index])]

        return self._rows(f"uncorrelated gain {mark_of(points)}", self._harmonics, len(points), gain)[:, 0]

    def peak(self, start: Vector, entries: Indices) -> Vector:
        """Return `start` with these entries moved to where each pulsar's whole spectrum is fitted well."""

        def search(whole: WholeSpectrumLikelihood, _: int) -> Vector:
            """Return the rough peak of the likelihood without correlations, as the one row of a saved table."""
            return rough_peak(heeding(whole.uncorrelated), self._problem.model, start, entries)

        return self._rows(f"uncorrelated peak {mark_of(start)}", self._harmonics, 1, search)[0]

    def mode_correction(self, model: Model, point: Vector) -> ModeCorrection | None:
        """Return the term of ln L that follows the common spectra, once `model` has this point's power put back."""
        processes = corrected_processes(model)
        if not processes:
            return None
        variances = octave_variances(processes, model.parameters.expand(point))
        row = self._rows(f"modes {mark_of(point)}", harmonics_of(model), 1, lambda whole, _: whole.modes(point).ravel())
        modes = row.reshape(-1, 1 + len(variances))
        return ModeCorrection(processes, variances, modes[:, 0].copy(), modes[:, 1:].copy())

    def _rows(
        self, name: str, harmonics: int, count: int, row: Callable[[WholeSpectrumLikelihood, int], Vector | list[float]]
    ) -> Matrix:
        """Return a table whose rows are worked out with the likelihood whose quadrature has these harmonics."""
        name = f"{name}, by observations above {harmonics} harmonics"
        if self._tables.holds(name, count):
            return self._tables.rows(name, count, lambda _: [])
        if not self._latest or self._latest[0] != harmonics:
            model = self._problem.model
            if harmonics != self._harmonics:
                model = with_harmonics(model, harmonics)
            pulsars = self._problem.each_pulsar(partial(observe, model), self._ranks)
            self._latest = harmonics, WholeSpectrumLikelihood(model, pulsars)
        return self._tables.rows(name, count, partial(row, self._latest[1]))
