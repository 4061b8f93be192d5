"""Shrinks a pulsar, once, to the cheapest form from which its normal equations follow at any parameter values."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import PulsarCovariance
from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.likelihood.reduced.backend_sums import BackendSums
from hpcpta.likelihood.reduced.high_frequencies import HighFrequencies, high_frequencies
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.normal_equations import NormalEquations, normal_equations
from hpcpta.likelihood.reduced.observed_pulsar import gains_by_observations, observed_pulsar
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.likelihood.reduced.source_basis import SourceBasis
from hpcpta.likelihood.reduced.source_pulsar import SourcePulsar
from hpcpta.linalg.lapack import inverse_form
from hpcpta.model.array import Model, PulsarModel, array_of
from hpcpta.model.parameters import Role
from hpcpta.model.signals.deterministic import Delay, Delays
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance, WhiteIndices
from hpcpta.quantities import Matrix, Vector

# Up to this many TOAs, a pulsar's own continuous noise is treated exactly, in the time domain.
MAX_TIME_DOMAIN_TOAS = 500


@dataclass(frozen=True)
class FixedWhite:
    """A pulsar whose normal equations are fixed, but for one sampled EFAC that may scale all its white noise."""

    equations: NormalEquations
    efac_index: int | None

    @property
    def depends_on(self) -> frozenset[int]:
        """The parameter index of the pulsar's one sampled EFAC, if it has one. Nothing else changes its equations."""
        return frozenset(() if self.efac_index is None else [self.efac_index])

    def products(self, values: Vector) -> NormalEquations | None:
        """Return the pulsar's stored normal equations, scaled by its EFAC in `values` if that is sampled."""
        return self.equations if self.efac_index is None else self.equations.scaled(values[self.efac_index])


class SampledWhite:
    """A pulsar whose white noise is sampled by backend. It keeps its TOAs, and sums a backend's anew at each change."""

    def __init__(self, indices: WhiteIndices, pulsar: Pulsar, timing: TimingBasis, columns: Matrix) -> None:
        self.depends_on = frozenset(index for terms in indices.values() for index in terms.values())
        dense = np.hstack([timing.broad, columns])
        self._backends = [BackendSums(terms, pulsar, name, timing.bins, dense) for name, terms in indices.items()]
        self._timing_rank = timing.rank
        self._toa_count = len(columns)
        self._size = timing.rank + columns.shape[1]

    def products(self, values: Vector) -> NormalEquations | None:
        """Return the pulsar's normal equations, summed over its backends, or None if white noise is not positive."""
        products = np.zeros((self._size, self._size))
        log_determinant = sum(backend.add_to(products, values) for backend in self._backends)
        if not np.isfinite(log_determinant):
            return None
        return _without_timing_model(products, log_determinant, self._timing_rank, self._toa_count)


class TimeDomain:
    """A pulsar with all its own noise in one covariance matrix of TOAs. Its basis has the shared columns alone."""

    def __init__(
        self,
        model: PulsarModel,
        pulsar: Pulsar,
        timing: TimingBasis,
        columns: Matrix,
        delays: Delays,
        high: HighFrequencies | None = None,
    ) -> None:
        idx_indices = [process.basis.idx_parameter for process in model.processes]
        self.depends_on = frozenset(
            [
                *model.white_indices,
                *(int(index) for process in model.processes for index in process.indices),
                *(index for index in idx_indices if index is not None),
                *delays.indices.tolist(),
            ]
        )
        self._covariance = PulsarCovariance(model, pulsar)
        self._timing_rank = timing.rank
        self.toas_s = pulsar.toas_s
        self._delays = delays
        self._high_frequency_covariance = None
        if high:
            self._high_frequency_covariance = high.root @ high.root.T + high.white_variance * np.eye(len(columns))
        self._columns = np.hstack([timing.columns(), columns])

    def products(self, values: Vector, further: Matrix | None = None) -> NormalEquations | None:
        """Return the pulsar's normal equations under all its own noise, or None if its covariance is not positive.

        Any `further` columns, (TOAs, k), follow the residuals.
        """
        toas = np.arange(len(self._columns))
        columns = self._columns.copy()
        columns[:, -1] -= self._delays.at(values)
        if further is not None:
            columns = np.hstack([columns, further])
        covariance = self._covariance.at(values)(toas, toas)
        if self._high_frequency_covariance is not None:
            covariance += self._high_frequency_covariance
        solved = inverse_form(covariance, columns)
        if solved is None:
            return None
        log_determinant, products = solved
        return _without_timing_model(products, log_determinant, self._timing_rank, len(toas))


@dataclass(frozen=True)
class LinearDelay:
    """A pulsar with a delay in proportion to one sampled parameter, such as the solar wind's density.

    That needs no TOAs: the delay at a value of 1 is one more column of `wider`, just before the residuals.
    """

    wider: PulsarLikelihood
    parameter_index: int

    @property
    def depends_on(self) -> frozenset[int]:
        """The parameter indices that the pulsar's equations depend on, the linear delay's among them."""
        return self.wider.depends_on | {self.parameter_index}

    def products(self, values: Vector) -> NormalEquations | None:
        """Return the normal equations of the residuals less the linear delay, or None if the noise is not positive."""
        equations = self.wider.products(values)
        if equations is None:
            return None
        size = values[self.parameter_index]
        products = np.append(equations.matrix[-2, :-1], equations.residual_row[-2])
        row = equations.less_delay(size * products, size**2 * products[-2]).residual_row
        return replace(equations, delayed_row=np.delete(row, -2))


def _without_timing_model(
    products: Matrix, log_determinant: float, timing_rank: int, toa_count: int
) -> NormalEquations | None:
    """Return normal equations from ln det N and [F B r]' N^-1 [F B r], by integrating out the timing model F.

    F has `timing_rank` columns. Only the upper triangle of their products is read. None if those are not positive.
    """
    eliminated = eliminate(products, timing_rank)
    if eliminated is None:
        return None
    timing_log_determinant, matrix = eliminated
    degrees_of_freedom = toa_count - timing_rank
    constant = -0.5 * (log_determinant + timing_log_determinant + degrees_of_freedom * LOG_TWO_PI)
    return NormalEquations(matrix, constant, degrees_of_freedom)


def in_time_domain(pulsar: PulsarModel) -> bool:
    """Return whether the reduced engine holds this pulsar's own noise as a covariance of TOAs, and not on a basis."""
    continuous = any(process.basis.continuous for process in pulsar.processes)
    return not pulsar.has_white_noise or (continuous and pulsar.metadata.toa_count <= MAX_TIME_DOMAIN_TOAS)


def layout_of(model: Model, index: int) -> Layout:
    """Return the order of the Fourier modes in the reduced engine's basis for pulsar number `index`."""
    pulsar = model.pulsars[index]
    return Layout(model.commons, () if in_time_domain(pulsar) else pulsar.processes, splits_by_array(model, index))


def splits_by_array(model: Model, index: int) -> bool:
    """Return whether several arrays hold the pulsar, and its normal equations are the sum of theirs.

    They are not if noise without basis columns spans the arrays: an ECORR, or what a quadrature leaves out.
    """
    pulsar = model.pulsars[index]
    if len(pulsar.metadata.parts) < 2 or in_time_domain(pulsar) or not all(map(array_of, pulsar.ecorrs)):
        return False
    processes = (*pulsar.processes, *(common.process for common in model.commons))
    return not any(process.basis.continuous for process in processes)


def compress(model: Model, index: int, pulsar: Pulsar, keep_white_toas: bool = False) -> PulsarLikelihood:
    """Return pulsar number `index` in the cheapest form that its free parameters allow, for the reduced engine.

    Delays that are fixed come off the residuals here. With `keep_white_toas`, a pulsar that has white noise to sample
    always keeps its TOAs, which the collapsed Gibbs sampler needs since it moves white noise TOA by TOA.
    """
    layout = layout_of(model, index)
    unit_values = model.parameters.expand(np.ones(len(model.parameters.free)))  # every free parameter is 1
    sampled_delays = free_delays(model, index)
    linear_delays = [delay for delay in sampled_delays if delay.is_linear][:1]  # there is one column for such a delay
    sampled_white = free_white(model, index)
    white_needs_toas = bool(sampled_white) and (keep_white_toas or bool(model.pulsars[index].ecorrs))

    def last_columns(toas: Pulsar, of_toas: PulsarModel) -> list[Vector]:
        """Return the columns that follow the basis: any linear delay, and the residuals less the fixed delays."""
        fixed_delays = Delays([delay for delay in of_toas.delays if delay not in sampled_delays], toas)
        delay_columns = [Delays([delay], toas).at(unit_values) for delay in linear_delays]
        return [*delay_columns, toas.residuals_s - fixed_delays.at(unit_values)]

    def finished(form: PulsarLikelihood) -> PulsarLikelihood:
        """Return the pulsar's form, with any linear delay's column taken for what it is."""
        return LinearDelay(form, int(linear_delays[0].indices[0])) if linear_delays else form

    # An array's TOAs that no free parameter touches are summed once, over the columns that they have.
    pulsar_model = model.pulsars[index]
    size = 2 * layout.mode_count + len(linear_delays) + 1
    fixed = []
    summed_arrays = _arrays_with_fixed_equations(model, index, linear_delays, white_needs_toas)
    for array in summed_arrays:
        part = pulsar.of_arrays([array])
        part_model = pulsar_model.of_arrays([array])
        timing = model.timing_basis(index, part)
        columns = np.column_stack([layout.basis_in(["", array], part), *last_columns(part, part_model)])
        white = part_model.white_noise(part).covariance(unit_values)
        places = np.append(layout.columns_in(["", array]), np.arange(2 * layout.mode_count, size))
        fixed.append((normal_equations(white, timing, columns), places))
    if summed_arrays:
        kept_arrays = [array for array in pulsar.array_toas if array not in summed_arrays]
        if not kept_arrays:
            equations = NormalEquations(np.zeros((size, size)), 0.0, 0)
            for of_array, places in fixed:
                equations = equations.plus(of_array, places)
            return finished(FixedWhite(equations, min(sampled_white, default=None)))
        pulsar = pulsar.of_arrays(kept_arrays)
        pulsar_model = pulsar_model.of_arrays(kept_arrays)

    timing = model.timing_basis(index, pulsar)
    other_delays = Delays([delay for delay in sampled_delays if delay not in linear_delays], pulsar)
    columns = layout.basis(pulsar, last_columns(pulsar, pulsar_model))
    has_high_frequencies = model.high_frequency_values is not None
    needs_toas = bool(len(other_delays.indices) or has_sampled_index(pulsar_model) or white_needs_toas or fixed)
    if needs_toas or has_high_frequencies or in_time_domain(pulsar_model) or keeps_toas(model, index):
        # These forms take the timing model off the products, which would lose digits if the columns still had it.
        timing.remove_in_place(columns)
    form: PulsarLikelihood
    if in_time_domain(pulsar_model):
        high = high_frequencies(model, index, pulsar, ()) if has_high_frequencies else None
        form = TimeDomain(pulsar_model, pulsar, timing, columns, other_delays, high)
    elif has_source_tables(model, index) and not white_needs_toas:
        toas = KeptToas(pulsar_model, pulsar, layout, timing, columns, other_delays)
        form = SourcePulsar(toas, SourceBasis.of(model), index, unit_values, min(sampled_white, default=None))
    elif needs_toas:
        form = KeptToas(pulsar_model, pulsar, layout, timing, columns, other_delays, fixed)
        if not (sampled_white or has_sampled_index(pulsar_model)):
            form.stage(unit_values)  # It is cached, so no rank that is sent the pulsar sums over its TOAs again.
    elif keeps_toas(model, index):
        form = SampledWhite(pulsar_model.white, pulsar, timing, columns)
    else:
        white = pulsar_model.white_noise(pulsar).covariance(unit_values)
        if model.high_frequency_values is not None and gains_by_observations(model, pulsar.toas_s):
            observed = observed_pulsar(model, pulsar.toas_s, white, timing, columns)
            equations = observed.with_power_above(model, index, model.high_frequency_values).equations()
        elif has_high_frequencies:
            high = high_frequencies(model, index, pulsar, pulsar_model.processes)
            if pulsar_model.ecorrs:
                # Overlapping ECORRs are factorised for their own variances, to which nothing may then be added.
                high = high._replace(white_variance=0.0)
            equations = _equations_with_high_frequencies(white, timing, columns, high)
        else:
            equations = normal_equations(white, timing, columns)
        form = FixedWhite(equations, min(sampled_white, default=None))
    return finished(form)


def _arrays_with_fixed_equations(
    model: Model, index: int, linear_delays: Collection[Delay], white_needs_toas: bool
) -> list[str]:
    """Return those of a pulsar's arrays whose TOAs can be summed apart from the rest, and need not be kept."""
    if not splits_by_array(model, index):
        return []
    pulsar = model.pulsars[index]
    changing_delays = [delay for delay in free_delays(model, index) if delay not in linear_delays]
    # One EFAC that scales all of the white noise needs no TOAs, but only if nothing else does.
    white_is_kept = white_needs_toas or keeps_toas(model, index) or bool(changing_delays) or has_sampled_index(pulsar)

    def needs_toas(part: PulsarModel) -> bool:
        """Return whether a free parameter changes the normal equations of one array's TOAs."""
        has_free_white = white_is_kept and any(map(model.parameters.is_free, part.white_indices))
        return has_free_white or has_sampled_index(part) or any(delay in changing_delays for delay in part.delays)

    return [array for array in pulsar.metadata.parts if not needs_toas(pulsar.of_arrays([array]))]


def _equations_with_high_frequencies(
    white: WhiteCovariance, timing: TimingBasis, columns: Matrix, high: HighFrequencies
) -> NormalEquations:
    """Return the normal equations of the columns, with the coefficients of the high frequencies integrated out."""
    white = replace(white, variances=white.variances + high.white_variance)
    equations = normal_equations(white, timing, np.hstack([high.root, columns]))
    eliminated = eliminate(equations.matrix, high.root.shape[1], 1.0)
    assert eliminated is not None  # The identity plus a positive semi-definite matrix is positive.
    log_determinant, matrix = eliminated
    return NormalEquations(matrix, equations.constant - log_determinant / 2, equations.degrees_of_freedom)


def has_fixed_equations(model: Model, index: int) -> bool:
    """Return whether no free parameter changes the pulsar's normal equations, other than by a common factor."""
    pulsar = model.pulsars[index]
    if in_time_domain(pulsar) or has_sampled_index(pulsar):
        return False
    return not (keeps_toas(model, index) or free_delays(model, index))


def has_source_tables(model: Model, index: int) -> bool:
    """Return whether the pulsar's equations are fixed but for a single source, any linear delay and a common factor."""
    pulsar = model.pulsars[index]
    roles = [delay.role for delay in free_delays(model, index) if not delay.is_linear]
    linear_count = sum(delay.is_linear for delay in free_delays(model, index))
    needs_toas = in_time_domain(pulsar) or has_sampled_index(pulsar) or keeps_toas(model, index)
    return roles == [Role.SOURCE] and linear_count <= 1 and not needs_toas


def keeps_toas(model: Model, index: int) -> bool:
    """Return whether the pulsar's sampled white noise changes by more than a common factor, and so needs its TOAs."""
    pulsar = model.pulsars[index]
    sampled = free_white(model, index)
    if not sampled:
        return False
    one_efac_scales_all = all(
        sampled == {terms["efac"]} and terms.keys() <= {"efac", "log10_t2equad"} for terms in pulsar.white.values()
    )
    return bool(pulsar.ecorrs) or not one_efac_scales_all


def free_white(model: Model, index: int) -> set[int]:
    """Return the indices, in the full vector, of the sampled white-noise parameters of pulsar number `index`."""
    return set(filter(model.parameters.is_free, model.pulsars[index].white_indices))


def free_delays(model: Model, index: int) -> list[Delay]:
    """Return the delays of pulsar number `index` that have a sampled parameter, be it its own or shared."""
    return [delay for delay in model.pulsars[index].delays if any(map(model.parameters.is_free, delay.indices))]


def has_sampled_index(pulsar: PulsarModel) -> bool:
    """Return whether any of the pulsar's processes has a sampled chromatic index, which changes its basis."""
    return any(process.basis.idx_parameter is not None for process in pulsar.processes)
