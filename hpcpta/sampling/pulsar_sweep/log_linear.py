"""The prior variances of a pulsar's columns as compiled functions of the parameters that its sweeps move.

A *term* is a process or an ECORR, and ln of its variances is linear in its parameters.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcpta.linalg.compiled import helper, inlined
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import Kernels, log_prior


class Terms(NamedTuple):
    """Log-linear spectra: ln of a term's variances is its offsets, plus each parameter times that one's slopes.

    A discrete parameter's row of `slopes` holds thresholds instead: a column has no variance while it is below them.
    """

    term_of: Indices  # by parameter
    is_discrete: Mask  # by parameter
    leaf_of: Indices  # by term
    spans: NDArray[np.uintp]  # (terms, 2): the first and the end of the columns among which a term has variance
    leaf_of_column: Indices
    offsets: Matrix  # (terms, columns)
    slopes: Matrix  # (parameters, columns)


class State(NamedTuple):
    """Where a sweep stands. All three are changed in place."""

    point: Vector  # the parameters that it moves
    variances: Matrix  # (terms + 1, columns), as `CollapsedPulsar.variances` has them
    totals: Vector  # their sums, which are the columns' prior variances


@helper
def set_terms(state: State, terms: Terms) -> None:
    """Give every term that has any of the point's parameters its variances there."""
    for parameter in range(len(state.point)):
        if parameter == 0 or terms.term_of[parameter] != terms.term_of[parameter - 1]:
            _set_term(state, terms, terms.term_of[parameter])


@helper
def set_group(state: State, terms: Terms, kernels: Kernels, group: int, new: Vector) -> bool:
    """Give a group of the point's parameters these new values, and update the variances.

    Returns False, and changes nothing, if the prior forbids the values.
    """
    if not set_values(kernels, group, state.point, new):
        return False
    for term in range(len(terms.leaf_of)):
        if moves_term(terms, kernels, group, term):
            _set_term(state, terms, term)
    return True


@helper
def set_values(kernels: Kernels, group: int, point: Vector, new: Vector) -> bool:
    """Give a group of the point's parameters these new values and return True, unless the prior forbids them."""
    if log_prior(kernels.priors[group], new, kernels.sizes[group]) == -np.inf:
        return False
    for i in range(kernels.sizes[group]):
        point[kernels.members[group, i]] = new[i]
    return True


@helper
def moves_term(terms: Terms, kernels: Kernels, group: int, term: int) -> bool:
    """Return whether any of a group's parameters belongs to this term."""
    moves = False
    for i in range(kernels.sizes[group]):
        moves |= terms.term_of[kernels.members[group, i]] == term
    return moves


@helper
def fill_logs(logs: Vector, terms: Terms, term: int, point: Vector) -> None:
    """Write to `logs` ln of the variance that a term gives each column of its span at this point."""
    for column in range(*span_of(terms, term)):
        logs[column] = terms.offsets[term, column]
    for parameter in range(len(point)):
        if terms.term_of[parameter] != term:
            continue
        value = point[parameter]
        if terms.is_discrete[parameter]:
            for column in range(*span_of(terms, term)):
                if value < terms.slopes[parameter, column]:
                    logs[column] = -np.inf
        else:
            for column in range(*span_of(terms, term)):
                logs[column] += value * terms.slopes[parameter, column]


@inlined
def span_of(terms: Terms, term: int) -> tuple[int, int]:
    """Return the first and the end of the columns among which a term has variance."""
    return terms.spans[term, 0], terms.spans[term, 1]


@helper
def _set_term(state: State, terms: Terms, term: int) -> None:
    """Give a term its variances at the point, and bring the totals up to date."""
    row = state.variances[term]
    fill_logs(row, terms, term, state.point)
    previous_log = -np.inf
    variance = 0.0
    for column in range(*span_of(terms, term)):
        if row[column] != previous_log:  # A sine and its cosine share one exponential, which is slow.
            previous_log = row[column]
            variance = math.exp(previous_log)
        row[column] = variance
        state.totals[column] = 0.0
    for other in range(len(state.variances)):
        for column in range(*span_of(terms, term)):
            state.totals[column] += state.variances[other, column]
