"""Sets each TOA against its prediction from all the others, to find outliers and wrong error bars.

The prediction comes from a description of the pulsar that does not depend on the run's processes: its timing model, its
white noise times a factor, a power law, and another that goes as the dispersion. The factor and the power laws are
fitted. With P the inverse covariance once the timing model is projected out, TOA i is (P r)_i / sqrt(P_ii) standard
deviations from its prediction.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.basis import Basis
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import DAY_S, Indices, Mask, Matrix, Vector

MOST_HARMONICS = 30
BOUNDS = ((-20.0, 30.0), (1.5, 7.0))  # of a power law's ln strength against the white noise, and of its slope
ROUNDS = 4
MOST_SHARE, MOST_OUTLIERS = 0.25, 500
LEAST_GROUP = 30  # of TOAs, for a backend's scatter to be judged alone
LEAST_FREEDOM = 50  # with less, the slow noise can take up all of the white noise too
MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


@dataclass(frozen=True)
class Screening:
    rms_s: float  # weighted, after a fit of the timing model
    white_factor: float  # the scatter that neither outliers nor slow noise explain, over the stated white noise
    freedom: int
    outliers: Indices
    sigmas: Vector  # how far each outlier is from its prediction
    overrun: bool  # there are more outliers than can be called so


def screen(pulsar: Pulsar, timing: TimingBasis, white: WhiteCovariance, threshold: float) -> Screening:
    """`timing` must hold an exact quadratic."""
    freedom, residuals = len(pulsar.toas_s) - timing.rank, timing.remove_from(pulsar.residuals_s)
    precision, slow = _Precision(timing, white), _SlowNoise(pulsar)
    columns = timing.remove_from(np.column_stack([slow.basis, residuals]))
    weighted = precision.times(columns)
    gram, outliers = columns.T @ weighted, np.zeros(0, np.intp)
    rms_s = float(np.sqrt(max(gram[-1, -1], 0) / white.solve(np.ones((len(residuals), 1))).sum()))
    if not gram[-1, -1] > 0:
        return Screening(rms_s, 0.0, freedom, outliers, np.zeros(0), False)
    variances, factor = slow.fit(gram, freedom)
    most = min(int(MOST_SHARE * freedom), MOST_OUTLIERS)
    # Outliers inflate the fit and so hide. The first rounds therefore judge by the median scatter alone. Every round
    # starts from all TOAs, so that the last ones, which trust the fit, take back what the first took wrongly.
    for robust in (True, False):
        for _ in range(ROUNDS):
            scale = factor if robust else max(factor, 1)
            search = _Search(precision, weighted, gram, variances * (factor / scale) ** 2, scale)
            found = search.outliers(pulsar.backends, threshold, most, robust)
            if np.array_equal(found, outliers):
                break
            outliers, rows = found, weighted[found]
            without = gram - rows.T @ np.linalg.solve(precision.columns(outliers)[outliers], rows)
            variances, factor = slow.fit(without, freedom - len(outliers))
    if freedom < LEAST_FREEDOM:
        factor = max(factor, min(float(np.sqrt(gram[-1, -1] / freedom)), 1))
    return Screening(rms_s, factor, freedom, outliers, search.sigmas(outliers), len(outliers) > most)


class _Precision:
    """The inverse of the white noise, with the timing model projected out."""

    def __init__(self, timing: TimingBasis, white: WhiteCovariance) -> None:
        self._white, self._bins = white, white.solve(timing.bins)
        self._bins_inverse = np.linalg.inv((timing.bins.T @ self._bins).toarray())
        weighted = self._without_bins(timing.broad)
        self._broad = linalg.solve_triangular(np.linalg.cholesky(timing.broad.T @ weighted), weighted.T, lower=True).T
        self.unfitted = white.inverse_diagonal()
        in_bins = (self._bins * (self._bins @ self._bins_inverse)).sum(axis=1)
        self.diagonal = self.unfitted - in_bins - np.einsum("ij,ij->i", self._broad, self._broad)

    def times(self, columns: Matrix) -> Matrix:
        return self._without_bins(columns) - self._broad @ (self._broad.T @ columns)

    def columns(self, toas: Indices) -> Matrix:
        return self.times((np.arange(len(self.diagonal))[:, None] == toas).astype(float))

    def _without_bins(self, columns: Matrix) -> Matrix:
        return self._white.solve(columns) - self._bins @ (self._bins_inverse @ (self._bins.T @ columns))


class _SlowNoise:
    def __init__(self, pulsar: Pulsar) -> None:
        band = Basis(float(pulsar.toas_s.min()), float(pulsar.toas_s.max()), continuous=True)
        days = len(np.unique(pulsar.toas_s // DAY_S))
        grid = band.grid(int(np.clip(days // 4, 2, MOST_HARMONICS)))
        bases = [band.waves(grid, pulsar.toas_s) * np.sqrt(grid.widths).repeat(2)]
        if (radio := pulsar.radio_mhz) is not None and 0 < 1.05 * radio.min() < radio.max():
            bases.append(bases[0] * ((radio.min() / radio) ** 2)[:, None])
        self.basis, self._count = np.hstack(bases), len(bases)
        slopes = -np.log(grid.frequencies / (3 * band.harmonic_per_yr)).repeat(2)
        self._terms = np.kron(np.eye(len(bases)), np.column_stack([np.ones(len(slopes)), slopes]))

    def fit(self, gram: Matrix, freedom: int) -> tuple[Vector, float]:
        """The likeliest variances of the columns, in units of the white noise, and the white noise's own factor."""
        unit = 1 / (gram.diagonal()[:-1].reshape(self._count, -1).mean(axis=1).clip(1e-30))
        unit = unit.repeat(len(self._terms) // self._count)

        def cost(parameters: Vector) -> tuple[float, Vector, float]:
            roots = np.sqrt(unit * np.exp(self._terms @ parameters))
            inverse_root = _inverse_root(gram, roots)
            fitted = inverse_root @ (roots * gram[-1, :-1])
            square = max(gram[-1, -1] - fitted @ fitted, 1e-14 * abs(gram[-1, -1]), 1e-300)
            slopes = 1 - (inverse_root**2).sum(axis=0) - freedom * (fitted @ inverse_root) ** 2 / square
            value = freedom * np.log(square) / 2 - np.log(inverse_root.diagonal()).sum()
            return value, slopes @ self._terms / 2, square

        start = min((np.tile([strength, 3.0], self._count) for strength in (0, 5, 10)), key=lambda at: cost(at)[0])
        options = {"gtol": 0.02, "maxfun": 60}
        best = optimize.minimize(lambda at: cost(at)[:2], start, jac=True, bounds=BOUNDS * self._count, options=options)
        return unit * np.exp(self._terms @ best.x), float(np.sqrt(cost(best.x)[2] / freedom))


def _inverse_root(gram: Matrix, roots: Vector) -> Matrix:
    """L^-1, for L L' = 1 + roots gram roots. Neighbouring columns are so alike that rounding needs a margin."""
    matrix = roots[:, None] * gram[:-1, :-1] * roots
    np.fill_diagonal(matrix, 1 + abs(matrix.diagonal()) * (1 + 1e-9))
    return linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]


class _Search:
    """Takes out the worst TOA, again and again. Each changes P by a matrix of rank one."""

    def __init__(self, precision: _Precision, weighted: Matrix, gram: Matrix, variances: Vector, scale: float) -> None:
        self._precision = precision
        to_slow = _inverse_root(gram, np.sqrt(variances)) * np.sqrt(variances)
        self._slow = weighted[:, :-1] @ to_slow.T
        self._pulls = (weighted[:, -1] - self._slow @ (to_slow @ gram[-1, :-1])) / scale

    def outliers(self, backends: np.ndarray, threshold: float, most: int, robust: bool) -> Indices:
        pulls, diagonal = self._pulls.copy(), self._precision.diagonal - np.einsum("ij,ij->i", self._slow, self._slow)
        groups = [backends == backend for backend in np.unique(backends)]
        found, updates = [], np.zeros((most + 1, len(pulls)))
        for count in range(most + 1):
            # The timing model fits some TOAs exactly, and nothing predicts those.
            judged = diagonal > 1e-6 * self._precision.unfitted
            sizes = np.where(judged, abs(pulls), 0) / np.sqrt(np.where(judged, diagonal, 1))
            sizes /= _scatters(sizes, judged, groups, robust)
            if sizes[worst := int(np.argmax(sizes))] <= threshold:
                break
            found.append(worst)
            column = self._columns(np.array([worst]))[:, 0] - updates[:count, worst] @ updates[:count]
            updates[count] = column / np.sqrt(diagonal[worst])
            pulls -= column * pulls[worst] / diagonal[worst]
            diagonal -= updates[count] ** 2
            diagonal[worst] = 0
        return np.sort(np.array(found, dtype=np.intp))

    def sigmas(self, outliers: Indices) -> Vector:
        """From the prediction by the TOAs that are kept."""
        covariance = np.linalg.inv(self._columns(outliers)[outliers])
        return covariance @ self._pulls[outliers] / np.sqrt(covariance.diagonal())

    def _columns(self, toas: Indices) -> Matrix:
        return self._precision.columns(toas) - self._slow @ self._slow[toas].T


def _scatters(sizes: Vector, judged: Mask, groups: list[Mask], robust: bool) -> Vector:
    """By TOA, its backend's scatter from the median. Unless `robust`, it counts only where it is surely above one."""
    scatters = np.ones(len(sizes))
    for group in (np.ones(len(sizes), bool), *groups):
        if (count := np.count_nonzero(group & judged)) >= LEAST_GROUP:
            scatter = np.median(sizes[group & judged]) / MEDIAN_OF_NORMAL
            scatters[group] = scatter if (robust and scatter > 0) or scatter > 1 + 3.5 / np.sqrt(count) else 1
    return scatters
