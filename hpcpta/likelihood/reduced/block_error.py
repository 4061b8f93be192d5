"""A quadratic that is fitted to the error of a pulsar's block approximation, and then added to that approximation.

The blocks lack the terms that join a change in one block to a change in another. So their error is nearly a quadratic
function of the columns' changes, and depends little on the residuals. Neighbouring columns of one basis change
together, so a few sums over *bins* of columns stand for them all.

Each exact test of a sweep measures the error's change between two points, so the fit costs no factorisation. Whatever
it gives, the sweeps are still tested by the exact likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcpta.linalg.compiled import helper
from hpcpta.quantities import Indices, Matrix, Vector

BINS = 24  # the last has no columns, and its sum is held at 1, so that the quadratic has linear terms
MOST_BINS_PER_LEAF = 6
NO_BIN = -1
FIT_SHAPE = (BINS + 2, BINS)  # the least and the greatest sums that were fitted, and then the quadratic's matrix

LARGEST_ERROR = 6.0  # in ln L, to which a measured one is cut, lest a single wild sweep decide the fit
RIDGE = 0.15  # the scatter of the errors about the fit, squared, over the prior variance of a coefficient
LEAST_SCATTER = 0.05  # that is taken for a bin's sum, as a share of the greatest among the bins
LEAST_MEASUREMENTS = 30


class Bins(NamedTuple):
    """How a pulsar's prior variances are summed: each column adds 1 / (offset + slope x variance) to its bin.

    That is the ratio of its coefficient's posterior variance to its prior one, over the same ratio at the reference.
    """

    of_column: Indices
    offsets: Vector
    slopes: Vector


NO_FIT = np.zeros(FIT_SHAPE)


def bins_of(leaf_of_column: Indices, columns: Indices, reference: Vector, data_shares: Vector, draws: Matrix) -> Bins:
    """Cut each leaf's columns into bins that vary about equally among some draws of the variances.

    The `reference` variances and the `draws`, (draws, columns), are for these `columns` alone. So are the
    `data_shares`: the share of each one's posterior precision that comes from the data, at the reference.
    """
    size = len(leaf_of_column)
    bins = Bins(np.full(size, NO_BIN), np.ones(size), np.zeros(size))
    bins.offsets[columns] = 1 - data_shares
    bins.slopes[columns] = data_shares / reference
    scatters = (1 / (bins.offsets[columns] + bins.slopes[columns] * draws)).std(axis=0) + 1e-12
    leaves = np.unique(leaf_of_column[columns])
    per_leaf = np.clip((BINS - 1) // len(leaves), 1, MOST_BINS_PER_LEAF)
    for number, leaf in enumerate(leaves):
        is_member = leaf_of_column[columns] == leaf
        shares_before = (scatters[is_member].cumsum() - scatters[is_member]) / scatters[is_member].sum()
        within_leaf = (per_leaf * shares_before).astype(np.intp).clip(0, per_leaf - 1)
        bins.of_column[columns[is_member]] = (number * per_leaf + within_leaf) % (BINS - 1)
    return bins


@helper
def fitted_error(bins: Bins, fit: Matrix, variances: Vector, sums: Vector) -> float:
    """Return the exact ln L less the blocks' as `fit` gives it, but for a constant, at the columns' prior variances.

    The bins' sums are written to `sums`. Beyond the range that was fitted, a sum counts as at the range's end.
    """
    for number in range(BINS):
        sums[number] = 0.0
    run = 0.0  # the sum over neighbouring columns of one bin, which stays in a register
    for column in range(len(variances)):
        run += 1 / (bins.offsets[column] + bins.slopes[column] * variances[column])
        if column + 1 == len(variances) or bins.of_column[column + 1] != bins.of_column[column]:
            if bins.of_column[column] != NO_BIN:
                sums[bins.of_column[column]] += run
            run = 0.0
    error = 0.0
    for a in range(BINS):
        row = 0.0
        for b in range(a + 1):
            row += fit[2 + a, b] * min(max(sums[b], fit[0, b]), fit[1, b])
        error += row * min(max(sums[a], fit[0, a]), fit[1, a])
    return error


def fit_error(starts: Matrix, ends: Matrix, errors: Vector) -> Matrix:
    """Fit the quadratic by ridge regression, and return it as `fitted_error` takes it.

    Sweep k went from the bins' sums starts[k] to ends[k], and the exact ln L gained errors[k] more than the blocks'.
    """
    if len(errors) < LEAST_MEASUREMENTS:
        return NO_FIT
    sums = np.vstack([starts, ends])
    sums[:, -1] = 1
    scatters = sums.std(axis=0)
    scales = np.sqrt(BINS) * (scatters + LEAST_SCATTER * scatters.max() + 1e-12)
    to_standard = np.diag(1 / scales)
    to_standard[:, -1] = -np.median(sums, axis=0) / scales
    to_standard[-1, -1] = 1
    standard = sums @ to_standard.T

    rows, columns = np.tril_indices(BINS)
    at_starts, at_ends = np.split(np.sqrt(2) * standard[:, rows] * standard[:, columns], 2)
    design = at_ends - at_starts
    precision = design.T @ design + RIDGE * np.eye(len(rows))
    coefficients = linalg.solve(precision, design.T @ errors.clip(-LARGEST_ERROR, LARGEST_ERROR), assume_a="pos")

    quadratic = np.zeros((BINS, BINS))
    quadratic[rows, columns] = np.sqrt(2) * coefficients
    quadratic = to_standard.T @ quadratic @ to_standard
    return np.vstack([sums.min(axis=0), sums.max(axis=0), np.tril(quadratic) + np.tril(quadratic.T, -1)])
