"""Groups a pulsar's TOAs into observations, and takes a quick look at how they scatter."""

import numpy as np
from scipy import sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Indices, Vector

OBSERVATION_GAP_S = 60.0  # more than dispersion puts between neighbouring sub-bands


def observations_of(pulsar: Pulsar) -> Indices:
    """Number each TOA's observation: the TOAs of one backend that follow each other within a minute.

    The numbers run from 0, by backend and then by time.
    """
    return split_at_gaps(np.unique(pulsar.backends, return_inverse=True)[1], pulsar.toas_s, OBSERVATION_GAP_S)


def split_at_gaps(groups: Indices, values: Vector, gap: float) -> Indices:
    """Split each numbered group wherever its sorted values jump by more than `gap`, and number the pieces from 0."""
    order = np.lexsort((values, groups))
    is_new = (np.diff(groups[order]) != 0) | (np.diff(values[order]) > gap)
    numbers = np.empty(len(order), np.intp)
    numbers[order] = np.concatenate([[0], np.cumsum(is_new)])
    return numbers


def local_deviations(pulsar: Pulsar, white: WhiteCovariance) -> Vector:
    """Return deviations that are standard normal if the residuals are white noise on a smooth curve.

    They are those of each TOA from its observation's mean, and of each such mean from the line through its neighbours
    in time. This needs no design matrix. An unfitted timing term or strong red noise only makes them larger.
    """
    observation = observations_of(pulsar)
    weights = 1 / white.variances
    totals = np.bincount(observation, weights)
    averaging = sparse.csr_array((weights / totals[observation], (observation, np.arange(len(weights)))))
    means = averaging @ pulsar.residuals_s
    variances_within = white.variances - 1 / totals[observation]
    has_company = variances_within > 1e-6 * white.variances
    within = (pulsar.residuals_s - means[observation])[has_company] / np.sqrt(variances_within[has_company])

    times_s = averaging @ pulsar.toas_s
    variances = 1 / totals + (averaging @ white.epochs).power(2) @ white.epoch_variances
    order = np.argsort(times_s)
    before = order[:-2]
    middle = order[1:-1]
    after = order[2:]
    share = (times_s[middle] - times_s[before] + 1) / (times_s[after] - times_s[before] + 2)
    gaps = means[middle] - (1 - share) * means[before] - share * means[after]
    between = gaps / np.sqrt(variances[middle] + (1 - share) ** 2 * variances[before] + share**2 * variances[after])
    # The first and the last observation have only one neighbour.
    ends = order[[0, -1]]
    neighbours = order[[1, -2]] if len(order) > 1 else ends
    at_ends = (means[ends] - means[neighbours]) / np.sqrt(variances[ends] + variances[neighbours])
    return np.concatenate([within, between, at_ends])
