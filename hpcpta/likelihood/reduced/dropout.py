"""How ln L changes when one pulsar leaves the background, for every pulsar at once.

Given the Earth term, only that pulsar's factor changes. So the ratio of the likelihoods is the mean, over the Earth
term's posterior, of its new factor over its old one. Both are Gaussians.
"""

import numpy as np

from hpcpta.likelihood.reduced.batch import Summary
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.quantities import Array, Matrix, Vector


def left_out(correlation: Matrix, pulsar: int, keeps_power: bool) -> Matrix:
    """The pulsar is correlated with no other. Unless it `keeps_power`, it has no background at all."""
    others = np.arange(len(correlation)) != pulsar
    return correlation * (np.outer(others, others) | np.diag(others | keeps_power))


class Dropout:
    def __init__(self, likelihood: ReducedLikelihood, keeps_power: bool) -> None:
        self._likelihood, model = likelihood, likelihood.model
        self._process, self._index = model.background.process, model.commons.index(model.background)
        self._columns, self._powers = (
            Layout(model.commons).columns_of(self._process),
            model.background.fixed.diagonal() * keeps_power,
        )
        self._summary, self._wide = likelihood.own.empty_summary(), likelihood.own.empty_summary()

    def __call__(self, point: Vector) -> Vector:
        """ln of L with a pulsar `left_out`, over L."""
        earth, own, values = self._likelihood.earth, self._likelihood.own, self._likelihood.parameters.expand(point)
        with np.errstate(all="ignore"):
            own.summarise(values, self._summary)
            strengths = earth.strengths(values)
            change = np.zeros_like(strengths.uncorrelated)
            shares = self._powers - earth.least[self._index, own.lane_of]
            change[np.ix_(self._columns, own.lane_of)] = np.outer(
                self._process.sampled_variances(values).repeat(2), shares
            )
            old, new = (
                self._factors(self._summary, variances.clip(0))
                for variances in (strengths.uncorrelated, strengths.uncorrelated + change)
            )
            if not earth.shape[1]:
                return new[0] - old[0]
            # Side by side: a pulsar's whole Earth term, and that of the other processes, which it keeps.
            kept = np.repeat(np.arange(len(earth.first_modes) - 1) != self._index, np.diff(earth.first_modes))
            means, covariances = earth.posterior(self._summary, strengths, np.array([np.ones(len(kept)), kept]))
            size, linear = earth.shape[0], np.hstack([-old[1], new[1]])
            gram = np.zeros_like(covariances)
            gram[:, :size, :size], gram[:, size:, size:] = -old[2], new[2]
            return new[0] - old[0] + _log_mean(linear, gram, means, covariances)

    def _factors(self, summary: Summary, variances: Matrix) -> tuple[Vector, Matrix, Array]:
        """By pulsar, k, x and Z of ln L = k + x'e - e'Ze/2."""
        wide, lanes = self._wide, self._likelihood.own.lane_of
        constants = batched.convolve(summary.gram, summary.linear, summary.variances + variances, wide.gram, wide.linear)
        return constants[lanes], wide.linear[:, lanes].T, batched.unstacked(wide.gram, lanes)


def _log_mean(linear: Matrix, gram: Array, means: Matrix, covariances: Array) -> Vector:
    """Of exp(h'y - y'Jy/2), for y ~ N(m, S), which may be singular."""
    pulls, matrices = linear - np.einsum("aij,aj->ai", gram, means), np.eye(gram.shape[1]) + covariances @ gram
    solved = np.linalg.solve(matrices, covariances @ pulls[:, :, None])[:, :, 0]
    return (((linear + pulls) * means + pulls * solved).sum(axis=1) - np.linalg.slogdet(matrices)[1]) / 2
