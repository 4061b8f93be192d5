"""Finds a pulsar's outliers, and measures its scatter against its white noise."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpta.data.pulsar import Labels, Pulsar, distinct
from hpcpta.inference.leave_one_out import Prediction, SlowNoise, WhitePrecision
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Indices, Mask, Vector

ROUNDS = 4  # of finding outliers, and fitting the noise without them
# The search gives up beyond this share of the degrees of freedom, or this count.
MOST_OUTLIER_SHARE = 0.25
MOST_OUTLIERS = 500
LEAST_GROUP = 30  # of TOAs, for a backend's scatter to be judged alone
LEAST_FREEDOM = 50  # with less, the slow noise can take up all of the white noise too
MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


@dataclass(frozen=True)
class Screening:
    """What setting each TOA against its prediction from the others has shown."""

    rms_s: float  # weighted, after a fit of the timing model
    white_factor: float  # the scatter that neither outliers nor slow noise explain, over the stated white noise
    misfit: float  # how much ln L prefers that factor to the nearest one that is tolerated
    outliers: Indices
    sigmas: Vector  # how far each outlier is from its prediction
    outlier_chi_squared: float  # the sum of their squared distances, for each degree of freedom of the pulsar
    overrun: bool  # there are more outliers than can be called so


def screen(
    pulsar: Pulsar,
    timing: TimingBasis,
    white: WhiteCovariance,
    threshold: float,
    tolerated: tuple[float, float] = (0.0, math.inf),
) -> Screening:
    """Find the TOAs that lie over `threshold` standard deviations from their prediction, and the scatter of the rest.

    `timing` must hold an exact quadratic. `tolerated` is the range of white-noise factors that count as no misfit.
    """
    freedom = len(pulsar.toas_s) - timing.rank
    precision = WhitePrecision(timing, white)
    slow = SlowNoise(pulsar)
    columns = timing.remove_in_place(np.column_stack([slow.basis, pulsar.residuals_s]))
    weighted = precision.times(columns)
    products = columns.T @ weighted
    outliers = np.zeros(0, np.intp)
    rms_s = float(np.sqrt(max(products[-1, -1], 0) / white.solve(np.ones((len(columns), 1))).sum()))
    if not products[-1, -1] > 0:
        return Screening(rms_s, 0.0, math.inf if tolerated[0] else 0.0, outliers, np.zeros(0), 0.0, False)

    clean_products = products
    variances, factor = slow.fit(products, freedom)
    most = min(int(MOST_OUTLIER_SHARE * freedom), MOST_OUTLIERS)
    # Outliers inflate the fit and so hide. The first rounds therefore judge by the median scatter alone. The last
    # ones trust the fit, and take back what the first took wrongly.
    predicted_at = None  # the outliers and the scale of the latest prediction, which the next round often has too
    for robust in (True, False):
        for _ in range(ROUNDS):
            scale = factor if robust else max(factor, 1)
            if predicted_at != (outliers.tolist(), scale):
                predicted_at = outliers.tolist(), scale
                prediction = Prediction(precision, weighted, products, variances * (factor / scale) ** 2, scale)
            new_outliers = _find_outliers(prediction, outliers, pulsar.backends, threshold, most, robust)
            if np.array_equal(new_outliers, outliers):
                break
            outliers = new_outliers
            rows = weighted[outliers]
            clean_products = products - rows.T @ np.linalg.solve(precision.columns(outliers)[outliers], rows)
            variances, factor = slow.fit(clean_products, freedom - len(outliers))
    if freedom < LEAST_FREEDOM:
        factor = max(factor, min(float(np.sqrt(products[-1, -1] / freedom)), 1))

    limit = float(np.clip(factor, *tolerated))
    misfit = 0.0 if limit == factor else slow.misfit(clean_products, freedom - len(outliers), white.variances, limit)
    sigmas = prediction.distances(outliers)
    return Screening(rms_s, factor, misfit, outliers, sigmas, float(sigmas @ sigmas) / freedom, len(outliers) > most)


def _find_outliers(
    prediction: Prediction, suspects: Indices, backends: Labels, threshold: float, most: int, robust: bool
) -> Indices:
    """Return the TOAs that lie over `threshold` times their backend's scatter from their prediction by the others.

    The suspects are taken out first, and then the worst TOA again and again, until there are more than `most`. At the
    end, those that lie near their prediction by the TOAs that are left are taken back.
    """
    pulls = prediction.pulls.copy()
    diagonal = prediction.diagonal.copy()
    names, backend_of_toa = distinct(backends)
    groups = [backend_of_toa == number for number in range(len(names))]
    taken_out: list[int] = []
    updates = np.zeros((most + 1, len(pulls)))

    def take_out(toa: int) -> None:
        """Leave one TOA out of the others' predictions, which changes the inverse covariance by a rank-one matrix."""
        count = len(taken_out)
        column = prediction.columns(np.array([toa]))[:, 0] - updates[:count, toa] @ updates[:count]
        updates[count] = column / np.sqrt(diagonal[toa])
        pulls[:] -= column * pulls[toa] / diagonal[toa]
        diagonal[:] -= updates[count] ** 2
        diagonal[toa] = 0
        taken_out.append(toa)

    for toa in suspects.tolist():
        take_out(toa)
    while True:
        # The timing model fits some TOAs exactly, and nothing predicts those.
        judged = diagonal > 1e-6 * prediction.precision.unfitted_diagonal
        sizes = np.where(judged, abs(pulls), 0) / np.sqrt(np.where(judged, diagonal, 1))
        scatters = _backend_scatters(sizes, judged, groups, robust)
        worst = int(np.argmax(sizes / scatters))
        if sizes[worst] <= threshold * scatters[worst] or len(taken_out) > most:
            break
        take_out(worst)
    outliers = np.sort(np.array(taken_out, dtype=np.intp))
    return outliers[abs(prediction.distances(outliers)) > threshold * scatters[outliers]]


def _backend_scatters(sizes: Vector, judged: Mask, groups: list[Mask], robust: bool) -> Vector:
    """Return for each TOA the scatter of its backend, from the median of the judged TOAs' distances `sizes`, in sigmas.

    A backend with few TOAs gets the whole pulsar's scatter. Unless `robust`, one that is not surely above 1 is 1.
    """
    scatters = np.ones(len(sizes))
    for group in (np.ones(len(sizes), bool), *groups):
        count = np.count_nonzero(group & judged)
        if count >= LEAST_GROUP:
            scatter = np.median(sizes[group & judged]) / MEDIAN_OF_NORMAL
            scatters[group] = scatter if (robust and scatter > 0) or scatter > 1 + 3.5 / np.sqrt(count) else 1
    return scatters
