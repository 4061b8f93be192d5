"""The mixtures of Gaussians from which several signals are proposed together."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from hpcpta.sampling.proposals.gaussian_mixtures import mixture_components

MODES = [stats.multivariate_normal(np.zeros(6), 0.2 + 0.8 * np.eye(6)), stats.multivariate_normal(np.full(6, 8.0), 0.3)]


def draws_of(rng, count):
    """A tenth of them lie in the second mode."""
    return np.vstack([MODES[0].rvs(9 * count // 10, rng), MODES[1].rvs(count // 10, rng)])


def test_the_mixtures_come_close_to_the_density_of_two_modes_at_draws_that_they_have_not_seen():
    rng = np.random.default_rng(1)
    centres, roots = mixture_components(draws_of(rng, 250), np.zeros(6))
    unseen = draws_of(rng, 500)
    by_component = [
        stats.multivariate_normal.logpdf(unseen, at, root @ root.T) for at, root in zip(centres, roots, strict=True)
    ]
    exact = np.logaddexp(np.log(0.9) + MODES[0].logpdf(unseen), np.log(0.1) + MODES[1].logpdf(unseen))
    shortfalls = exact - logsumexp(by_component, axis=0, b=1 / len(centres))
    assert 0 < shortfalls.mean() < 1
    assert shortfalls[450:].mean() < 1.5


def test_draws_that_never_moved_give_components_of_some_width():
    centres, roots = mixture_components(np.ones((50, 3)), np.full(3, 1e-8))
    np.testing.assert_allclose(centres, 1)
    assert (roots.diagonal(axis1=1, axis2=2) > 0).all()
