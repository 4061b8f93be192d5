"""Finds, before any sampling, how the reduced engine can follow a model's continuous spectra. See docs/method.md.

Each round runs short chains, and measures the error of their ln L at a few of their draws. If it is too large, the next
round's ln L gets the power that was left out, and a correction that is fitted to the errors so far. If that stops
helping, the harmonics are doubled. So every round is tested on draws that took no part in its fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcpta.analysis.approximation import GOOD_SCATTER, MOST_SCATTER, OutOfReachError, SpectrumError, correlated_rows
from hpcpta.likelihood.reduced.correction import HEADROOM, Bands, Correction, corrected_processes, fit_coefficients
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.mode_correction import Remainder, fit_quadratic
from hpcpta.model.array import Model
from hpcpta.model.continuous import columns_for, harmonics_of
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.runner.job import Job
from hpcpta.runner.resumable_tables import ResumableTables, mark_of
from hpcpta.runner.spectrum_gauge import SpectrumGauge, Variant, cut_at, telling_draws, with_correction
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.sampler import advance
from hpcpta.sampling.samplers import metropolis_within_gibbs

# The short chains. They need only find the posterior and show its extent, and take about a tenth of a run's steps.
CHAINS = 2
BURN_IN = 140
DRAWS = 80
FIRST_STREAM = 1 << 20  # of their random numbers, which keeps them apart from those of a run's chains
POINTS = 8  # at which a round measures the error: two more than a quadratic in two variables has coefficients
POINTS_WITH_PULSARS = 12  # where pulsars' own parameters add noise to the fit
FITTED_ROUNDS = 3  # the latest, whose points enter a fit
MOST_ROUNDS = 6  # at one count of harmonics
FAR_OFF = 1.0  # the scatter of what the power that is left out does to ln L, above which the posterior is misplaced
GUIDE_SCATTER = 0.5  # at which three in four of the reduced engine's proposals pass the dense engine's test
# The harmonics are not doubled beyond this value of pulsars x columns^3, where a step takes about a quarter second.
MOST_OPERATIONS = 2e9
# The harmonics are halved at first, until the reduced engine's matrix has this many rows or half the dense one's.
FEW_ROWS = 2000
FEWEST_HARMONICS = 6


@dataclass(frozen=True)
class Purpose:
    """What the reduced engine's ln L is wanted for."""

    guides_dense: bool = False  # It only makes proposals for the dense engine, so its error costs time alone.
    compares_models: bool = False  # It serves other correlations too, so it takes no correction, and its mean counts.

    def size_of(self, error: SpectrumError) -> float:
        """Return the size of an error, to be compared with a limit on its scatter.

        An evidence beside that of no background is quoted to about twice that limit.
        """
        return math.hypot(error.scatter, error.mean / 2) if self.compares_models else error.scatter


@dataclass(frozen=True)
class Approximation:
    """A variant of the reduced engine, and the correction of its ln L."""

    variant: Variant
    correction: Correction | Remainder | None = None

    @property
    def model(self) -> Model:
        """The model that gives the reduced engine this ln L."""
        return with_correction(self.variant.model, self.correction)

    def error(self, gauge: SpectrumGauge, points: Matrix) -> SpectrumError:
        """Return the error that is left at these draws of a posterior. Collective."""
        error = gauge.error(self.variant, points)
        if self.correction is None:
            return error
        corrections = [self.correction(self.variant.model.parameters.expand(point)) for point in points]
        return replace(error, gaps=error.gaps - corrections)


def count_of_points(model: Model) -> int:
    """Return at how many draws an error is measured."""
    corrected = len(_corrected_entries(model))
    coefficients = (corrected + 1) * (corrected + 2) // 2  # of a quadratic
    return max(coefficients + 2, POINTS if len(model.parameters.free) == corrected else POINTS_WITH_PULSARS)


class SpectrumPilot:
    """The search for an approximation. It depends on the model, the data and the seed alone. It is collective."""

    def __init__(
        self, job: Job, model: Model, gauge: SpectrumGauge, tables: ResumableTables, purpose: Purpose, may_regrid: bool
    ) -> None:
        """Set up the pilot of a continuous spectrum. Unless it `may_regrid`, it keeps the model's own harmonics."""
        self._job = job
        self._model = model
        self._gauge = gauge
        self._tables = tables
        self._purpose = purpose
        self._may_regrid = may_regrid
        self._points: list[Matrix] = []  # of each round so far
        self.approximation = Approximation(self._first_variant())  # of the latest round

    def search(self) -> SpectrumError:
        """Improve `approximation` until it will do or nothing is left to try, and return its error.

        Raises:
            OutOfReachError: The error cannot be measured.
        """
        good = GUIDE_SCATTER if self._purpose.guides_dense else GOOD_SCATTER
        # What depends on these is beyond a correction, so more rounds would not lower it.
        has_other_parameters = len(self._model.parameters.free) > len(_corrected_entries(self._model))
        sizes: list[float] = []  # of the errors at the present count of harmonics
        draws = self._draws()
        if self._puts_power_back() and self._is_far_off(draws):
            self.approximation = Approximation(self._with_power(self._harmonics, self._peak(draws)))
            draws = self._draws()
        while True:
            self._points.append(self._telling(draws))
            error = self.approximation.error(self._gauge, self._points[-1])
            self._job.say(f"Round {len(self._points)}, with {self._harmonics} harmonics: {error}.")
            sizes.append(self._purpose.size_of(error))
            has_stalled = self._has_stalled(sizes)
            is_final = has_stalled or (has_other_parameters and len(self._points) > 1)
            if sizes[-1] <= good or (sizes[-1] <= MOST_SCATTER and is_final):
                return error
            variant = self.approximation.variant
            if has_stalled:
                operations = len(self._model.pulsars) * columns_for(2 * self._harmonics) ** 3
                if self._purpose.guides_dense or not self._may_regrid or operations > MOST_OPERATIONS:
                    return error
                variant = self._with_power(2 * self._harmonics, self._middle(draws))
                sizes = []
            elif variant.model.high_frequency_values is None or (self._gauge.observations and sizes[-1] > FAR_OFF):
                # By observations it is cheap to move the power that is put back to a posterior that has moved far.
                variant = self._with_power(self._harmonics, self._middle(draws))
            self.approximation = Approximation(variant, self._fit_correction(variant, draws))
            draws = self._draws()

    @property
    def _harmonics(self) -> int:
        """The count of harmonics in the pilot's present approximation."""
        return harmonics_of(self.approximation.variant.model)

    def _telling(self, draws: Matrix) -> Matrix:
        """Return those of a pilot's draws at which to measure the error: from little power left out to much."""
        return telling_draws(self._model, draws, count_of_points(self._model))

    def _middle(self, draws: Matrix) -> Vector:
        """Return the draw at which the power above the last harmonic is the median over these draws."""
        return telling_draws(self._model, draws, 1)[0]

    def _peak(self, draws: Matrix) -> Vector:
        """Return a point that fits the pulsars' whole spectra well, searching from the middle one of these draws."""
        entries = _corrected_entries(self._model)
        return self._gauge.peak(self._middle(draws), entries) if len(entries) else self._middle(draws)

    def _puts_power_back(self) -> bool:
        """Return whether the pilot may restore the power above the last harmonic, as a fixed term of the noise.

        Arrays beyond the dense engine's reach have too many TOAs for that, unless it can go by their observations.
        """
        return (self._gauge.uses_dense or bool(self._gauge.observations)) and not self._purpose.compares_models

    def _with_power(self, harmonics: int, point: Vector) -> Variant:
        """Return the variant with these harmonics, and if possible with the power above them at this point."""
        variant = cut_at(self._model, harmonics)
        if not self._puts_power_back():
            return variant
        model = replace(variant.model, high_frequency_values=self._model.parameters.expand(point))
        if self._gauge.observations:
            model = with_correction(model, self._gauge.observations.mode_correction(model, point))
        return Variant(model, f"{variant.name}, and the rest {mark_of(point)}")

    def _is_far_off(self, draws: Matrix) -> bool:
        """Return whether the power that is left out matters so much that no dense ln L need be spent on these draws."""
        if self._gauge.observations:
            return not self._gauge.observations.uncorrelated_gains(self._telling(draws)).std() < FAR_OFF
        restored = self._with_power(self._harmonics, self._middle(draws))
        return not self._gauge.change(self.approximation.variant, restored, self._telling(draws)).std() < FAR_OFF

    def _has_stalled(self, sizes: list[float]) -> bool:
        """Return whether a further round at the same harmonics is unlikely to help."""
        if self._purpose.compares_models:
            return True
        if not corrected_processes(self._model):  # Then the power can be put back, once, and no more can be done.
            return not self._puts_power_back() or self.approximation.model.high_frequency_values is not None
        return len(sizes) >= MOST_ROUNDS or (len(sizes) > 2 and not sizes[-1] < sizes[-3] / 2)

    def _first_variant(self) -> Variant:
        """Return the variant that the pilot starts from: the model as built, or with its harmonics halved some times.

        Many pulsars with few TOAs would otherwise give the reduced engine a larger matrix than the dense one has.
        """
        model = self._model
        harmonics = harmonics_of(model)
        only_common = all(parameter.pulsar is None for parameter in model.parameters.free)
        if self._may_regrid and self._gauge.uses_dense and only_common and not self._purpose.compares_models:
            most_rows = max(FEW_ROWS, model.toa_count / 2)
            while correlated_rows(model, harmonics) > most_rows and harmonics // 2 >= FEWEST_HARMONICS:
                harmonics //= 2
        return Variant(model, "as built") if harmonics == harmonics_of(model) else cut_at(model, harmonics)

    def _draws(self) -> Matrix:
        """Run the pilot's short chains on its present approximation, and return their draws as (draw, parameter)."""
        model = self.approximation.model
        if not model.parameters.names:
            return np.zeros((1, 0))
        first_stream = FIRST_STREAM + CHAINS * len(self._points)

        def chain(engine: ReducedLikelihood, index: int) -> Vector:
            """Run the short chain of this index on the engine, and return its draws as one flat row."""
            sampler = metropolis_within_gibbs(engine.with_commons(model.commons), BURN_IN)
            start = sampler.start(chain_rng(self._job.settings.seed, first_stream + index))
            return advance(sampler, start, BURN_IN + DRAWS)[:, :-1].ravel()

        name = f"short chains after round {len(self._points)}"
        return self._gauge.rows(name, self.approximation.variant, CHAINS, chain).reshape(CHAINS * DRAWS, -1)

    def _fit_correction(self, variant: Variant, draws: Matrix) -> Correction | Remainder | None:
        """Fit the variant's errors at the latest rounds' points, most closely near these draws."""
        processes = corrected_processes(variant.model)
        if self._purpose.compares_models or not processes:
            return None
        precisions = self._gauge.precisions(variant, self._middle(draws))
        typical_precision = precisions @ precisions / precisions.sum()
        bands = Bands(processes, 1 / (typical_precision * processes[0].grid.widths[-1]))
        rounds = self._points[-FITTED_ROUNDS:]
        gaps = np.concatenate([self._gauge.error(variant, points).gaps for points in rounds])
        points = np.concatenate(rounds)[np.isfinite(gaps)]
        gaps = gaps[np.isfinite(gaps)]
        if not len(gaps):
            raise OutOfReachError("the covariance is not positive over the posterior")
        if variant.model.commons[0].correction:
            return self._fit_remainder(points, gaps, draws)

        def fit(_: int) -> Vector:
            """Return the coefficients of the correction to ln L, fitted most closely near the posterior's mean."""
            entries = _corrected_entries(self._model)
            offsets = points[:, entries] - draws[:, entries].mean(axis=0)
            precision = np.linalg.pinv(np.atleast_2d(np.cov(draws[:, entries].T)), hermitian=True)
            radii = np.sqrt(abs(np.einsum("pi,ij,pj->p", offsets, precision, offsets)))
            terms = np.array([bands.terms(self._model.parameters.expand(point)) for point in points])
            return fit_coefficients(terms, gaps, radii, self._model.toa_count)

        # The fit is kept too, since another processor would round it otherwise.
        coefficients = self._tables.rows(f"fit of round {len(self._points)}", 1, fit)[0]
        return Correction(bands, coefficients, float(gaps.max()) + HEADROOM)

    def _fit_remainder(self, points: Matrix, gaps: Vector, draws: Matrix) -> Remainder:
        """Fit the gaps that a variant's computed correction leaves at these points, most closely near these draws."""
        entries = _corrected_entries(self._model)
        indices = self._model.parameters.free_indices[entries]
        centre = draws[:, entries].mean(axis=0)

        def fit(_: int) -> Vector:
            """Return the whitening of the posterior's draws, and then the coefficients, as one row of a table."""
            variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(draws[:, entries].T)))
            whitening = (directions / np.sqrt(np.maximum(variances, np.finfo(float).eps * variances.max()))).T
            return np.append(whitening, fit_quadratic((points[:, entries] - centre) @ whitening.T, gaps))

        row = self._tables.rows(f"remainder of round {len(self._points)}", 1, fit)[0]
        whitening, coefficients = np.split(row, [len(entries) ** 2])
        return Remainder(indices, centre, whitening.reshape(len(entries), -1), coefficients)


def _corrected_entries(model: Model) -> Indices:
    """Return the positions, in the free vector, of the parameters on which the spectrum's correction depends."""
    indices = [index for process in corrected_processes(model) for index in process.indices]
    return model.parameters.free_positions(np.array(indices, dtype=np.intp))
