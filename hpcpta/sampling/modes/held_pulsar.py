"""One pulsar's likelihood at many points that differ only in a few of its signals."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.compression import LinearDelay
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar, factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.linalg.panels import eliminate_some
from hpcpta.quantities import Indices, Matrix, Vector

POINTS_AT_ONCE = 64  # which bounds the memory of their delays


class HeldPulsar:
    """Integrates out a pulsar's held processes once, so that each point costs only the columns of the varied ones.

    The delays of all the points of a call are multiplied with the basis in one pass over the TOAs.

    Args:
        pulsar: The pulsar, for which `can_vary` these positions.
        values: The full vector at which all else is held.
        positions: Those in the free vector of the parameters that vary.
        mean: The correlated part of the pulsar's shared Fourier coefficients.
        uncorrelated: The variances of the rest of the common processes, in those columns.
    Raises:
        LinAlgError: The noise is not positive at `values`.
    """

    def __init__(
        self, pulsar: UnbatchedPulsar, values: Vector, positions: Sequence[int], mean: Vector, uncorrelated: Vector
    ) -> None:
        def varies(indices: Indices) -> bool:
            """Return whether any of these parameters is among the varied ones."""
            return bool(np.isin(pulsar.parameters.free_positions(indices), positions).any())

        layout = pulsar.layout
        form = pulsar.compressed
        self._parameters = pulsar.parameters
        self._linear_indices = []
        if isinstance(form, LinearDelay):
            self._linear_indices = [form.parameter_index]
            form = form.wider
        self._toas = form if isinstance(form, KeptToas) and varies(form.delays.indices) else None
        self._stage = self._toas.stage(values) if self._toas else None
        equations = self._stage.equations if self._stage else form.products(values)
        if equations is None:
            raise linalg.LinAlgError("the white noise is not positive")
        matrix = equations.whole()
        if self._toas:
            delays = self._toas.delays
            self._varied_delays = [number for number, delay in enumerate(delays.signals) if varies(delay.indices)]
            held_delays = (number for number in range(delays.count) if number not in self._varied_delays)
            self._held_delay_s = sum(delays.one(number, values) for number in held_delays)

        # The columns that are kept for each point: the varied processes', the shared ones, and those without a prior.
        size = 2 * layout.mode_count
        is_kept = np.arange(len(matrix)) >= 2 * layout.own_mode_count
        variances = np.full(size, FLOOR)
        variances[is_kept[:size]] += uncorrelated
        varied = [process for process in pulsar.processes if varies(process.indices)]
        for process in pulsar.processes:
            if process in varied:
                is_kept[layout.columns_of(process)] = True
            else:
                variances[layout.columns_of(process)] += process.variances(values)
        self._kept = np.flatnonzero(is_kept)
        self._held = np.flatnonzero(~is_kept)
        self._varied = [(process, np.searchsorted(self._kept, layout.columns_of(process))) for process in varied]
        self._variances = variances[is_kept[:size]]
        self._shared_weights = np.append(np.zeros(len(self._variances) - len(mean)), -mean)

        self._constant = equations.constant
        self._matrix = matrix[self._kept][:, self._kept]
        if len(self._held):
            rows = matrix[self._held]
            self._factor = factor_of(rows.take(self._held, axis=1), variances[self._held])
            if self._factor is None:
                raise linalg.LinAlgError("the covariance is not positive")
            self._solved = self._solve(rows.take(self._kept, axis=1))
            self._matrix -= self._solved.T @ self._solved
            self._constant -= np.log(self._factor.diagonal()).sum() + np.log(variances[self._held]).sum() / 2
        self._bordered = self._matrix[: len(self._variances) + 1, : len(self._variances) + 1].copy()

    @staticmethod
    def can_vary(pulsar: UnbatchedPulsar, positions: Sequence[int]) -> bool:
        """Return whether these free parameters leave the products of the pulsar's basis with itself as they are."""
        form = pulsar.compressed.wider if isinstance(pulsar.compressed, LinearDelay) else pulsar.compressed
        indices = form.depends_on - set(form.delays.indices.tolist() if isinstance(form, KeptToas) else ())
        return not np.isin(pulsar.parameters.free_positions(np.array([*indices], dtype=np.intp)), positions).any()

    def __call__(self, points: Matrix) -> Vector:
        """Return the pulsar's ln L given the common processes, for free vectors as rows."""
        firsts = range(0, len(points), POINTS_AT_ONCE)
        return np.concatenate([self._at_some(points[first : first + POINTS_AT_ONCE]) for first in firsts])

    def _at_some(self, points: Matrix) -> Vector:
        """Return ln L at a few free vectors."""
        all_values = np.array([self._parameters.expand(point) for point in points])
        # Each point's residuals are a sum of the kept columns by these weights, less the delays that need the TOAs.
        shared_weights = np.tile(self._shared_weights, (len(points), 1))
        weights = np.column_stack([shared_weights, -all_values[:, self._linear_indices], np.ones(len(points))])
        rows = weights @ self._matrix
        squares = (rows * weights).sum(axis=1)
        if self._toas:
            products, delay_squares = self._delay_products(all_values)
            rows -= products
            squares += delay_squares - 2 * (products * weights).sum(axis=1)

        bordered = self._bordered
        columns = np.arange(len(bordered))
        log_likelihoods = np.empty(len(points))
        for number, values in enumerate(all_values):
            variances = self._variances.copy()
            for process, places in self._varied:
                variances[places] += process.variances(values)
            bordered[-1] = bordered[:, -1] = rows[number, : len(bordered)]
            bordered[-1, -1] = squares[number]
            log_determinant, left = eliminate_some(bordered, columns, variances)
            log_likelihoods[number] = self._constant - (left[0, 0] + log_determinant) / 2
        return log_likelihoods

    def _delay_products(self, all_values: Matrix) -> tuple[Matrix, Vector]:
        """Return the products of each point's delay with the kept columns, and with itself, under the held noise."""
        assert self._toas and self._stage
        one = self._toas.delays.one
        delays_s = [
            sum((one(number, values) for number in self._varied_delays), self._held_delay_s) for values in all_values
        ]
        products, square = self._toas.delay_products(self._stage, np.column_stack(delays_s))
        if not len(self._held):
            return products.T, square.diagonal()
        solved = self._solve(products[self._held])
        return products[self._kept].T - solved.T @ self._solved, square.diagonal() - (solved**2).sum(axis=0)

    def _solve(self, products: Matrix) -> Matrix:
        """Return L^-1 `products`, for the Cholesky factor L of the held coefficients' posterior precision."""
        return linalg.solve_triangular(self._factor, products, lower=True, check_finite=False)
