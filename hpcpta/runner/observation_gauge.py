"""Gives the true ln L of a large array's continuous spectra from its observations, and keeps it for a resume."""

from collections.abc import Callable
from functools import partial

from hpcpta.analysis.approximation import MOST_SCATTER, OutOfReachError, correlated_rows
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
        table = self._tables.rows(name, 1, lambda _: counts)
        if table.max() > MOST_OBSERVATIONS:
            return False
        if not correlated_rows(model, self._harmonics):
            return True
        try:
            require_reach(model, self._harmonics, int(table.sum()), self._ranks)
        except OutOfReachError:
            return False
        return True

    def log_likelihoods(self, points: Matrix) -> tuple[Vector, float]:
        """Return the true ln L at these points, and the scatter that its own errors are expected to have over them.

        Those errors come from the processes' changes within observations. They rest on the same residuals at every
        point, so they vary in proportion to their expected sizes.

        Raises:
            OutOfReachError: They are too large.
        """
        name = f"whole ln L and its doubt {mark_of(points)}"
        values, doubts = self._rows(name, self._harmonics, len(points), lambda whole, index: [*whole(points[index])]).T
        if doubts.std() > MOST_SCATTER:
            raise OutOfReachError("the spectrum is so flat that it changes between the TOAs of one observation")
        return values, float(doubts.std())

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
