"""The Bayes factors of a detection: for each, the path of models that leads from the one to the other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcpta.commands.detect.posteriors import Posteriors
from hpcpta.inference.bridge import reweighted
from hpcpta.inference.bridging_distributions import BridgingDistribution, PaddedDistribution, WarpedPosterior
from hpcpta.inference.hypotheses import orf_mask
from hpcpta.inference.ladders import BayesFactor, ln_bayes_factor
from hpcpta.inference.quick_correlated import QuickCorrelated
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import chain_rng

# The approximate likelihood is tried from this many coefficients of the background, over all pulsars. It is fitted at
# this many draws of each of two posteriors, and used if its error is below this share of the target.
LEAST_APPROXIMATED_COEFFICIENTS = 600
CALIBRATION_DRAWS = 32
APPROXIMATION_SHARE = 0.7
DENSE_DRAW_COUNTS = (16, 64)  # tried in turn, for the dense engine's correction
# The other Bayes factors may have this many times the error of Hellings-Downs's, or this share of their own ln B.
SIDE_FACTOR = 4
SIDE_SHARE = 0.01
SAMPLED_FACTOR = 2  # in place of SIDE_FACTOR, for an ORF that has parameters
# An alternative ORF is reached from no background if it takes at most this share of the uncorrelated background's
# power, and no background is at most this far from the uncorrelated model in ln B.
LITTLE_POWER = 0.3
FAR_FROM_NONE = 100
MEAN_ORF_DRAWS = 200  # at most, over which a sampled ORF is averaged


@dataclass
class Evidence(Posteriors):
    """Finds the Bayes factors of a detection. Every method is collective, and gives every rank the same."""

    _approximations: dict[str, tuple[WarpedPosterior, float]] = field(default_factory=dict)

    @cached_property
    def noise_filter(self) -> NoiseFilter:
        """What gives the optimal statistic's X and Z at any point of the detection's model."""
        return NoiseFilter(self.problem.model, OwnNoise(self.problem.model, self.pulsars))

    def hellings_downs(self, correlation: Matrix, dense: Callable[[Model], Likelihood] | None) -> BayesFactor:
        """Return ln B of Hellings-Downs over no correlation, by way of the ORFs Gamma(t) = (1 - t) I + t Gamma.

        Args:
            correlation: The Hellings-Downs matrix Gamma.
            dense: Makes a model's dense likelihood, to correct for a continuous spectrum that is cut short. Or None.
        """
        uncorrelated = self.uncorrelated()
        correlated = self.with_orf("hd", correlation, converge=True)
        approximate, approximation_error = self.approximated(correlated, uncorrelated)

        def distribution_at(t: float) -> BridgingDistribution:
            """Return the posterior for an ORF that is the share t of the way from uncorrelated to Hellings-Downs."""
            if t == 0:
                return uncorrelated
            if t == 1:
                return approximate
            return self.with_orf(f"between/hd-{t}", (1 - t) * np.eye(len(correlation)) + t * correlation)

        self.job.say("Bridging from uncorrelated to hd.")
        target_error = math.sqrt(self.target_error**2 - approximation_error**2)
        factor = ln_bayes_factor(self, distribution_at, lambda _: target_error)
        factor["error"] = math.hypot(factor["error"], approximation_error)
        if dense:
            self.job.say("Correcting for the whole spectrum, with the dense engine.")
            below, below_error = self._dense_correction(uncorrelated, dense(uncorrelated.model))
            above, above_error = self._dense_correction(correlated, dense(correlated.model))
            error = math.hypot(factor["error"], below_error, above_error)
            factor |= {"value": factor["value"] + above - below, "error": error, "dense_correction": above - below}
        return factor

    def alternative_orf(self, name: str, correlation: Matrix) -> BayesFactor:
        """Return ln B of a background with this fixed ORF, such as a monopole, over an uncorrelated one.

        Such an ORF may be singular, and on the way to it the amplitude would run off and then collapse. So the models
        between have fixed backgrounds, and fade from the one model's to the other's. An ORF that takes little of the
        power is nearer to no background, and is reached from there, unless that is a long way round.
        """
        uncorrelated = self.uncorrelated()
        alternative = self.with_orf(name, correlation)
        is_direct = alternative.power > LITTLE_POWER * uncorrelated.power or abs(self.absent["value"]) > FAR_FROM_NONE
        # ln B of the model that the ladder starts from, over the uncorrelated one.
        start = {"value": 0.0, "error": 0.0, "reliable": True} if is_direct else self.absent

        def distribution_at(t: float) -> BridgingDistribution:
            """Return the posterior for a fixed background that has the share t of the alternative ORF's power."""
            if t == 0:
                return self._faded(0.0 if is_direct else 1.0)
            uncorrelated_share = 1 - t if is_direct else 0.0
            components = [
                (uncorrelated_share * np.eye(len(self.pulsars)), uncorrelated.centre),
                (t * correlation, alternative.centre),
            ]
            # The centre depends on the length of the chains, which differs in an earlier release's folder.
            folder = f"between/{'' if is_direct else 'none-to-'}{name}-{alternative.points.shape[1]}-{t}"
            return self.with_fixed_background(folder, components)

        self.job.say(f"Bridging from {'uncorrelated' if is_direct else 'none'} to {name}.")
        factor = ln_bayes_factor(
            self,
            distribution_at,
            lambda value: self._side_error(value + start["value"]),
            before=[uncorrelated] if is_direct else [],
            after=[alternative],
            may_lengthen=False,  # These chains are dear, and such a factor is read only roughly.
        )
        return factor | {
            "value": factor["value"] + start["value"],
            "error": math.hypot(factor["error"], start["error"]),
            "reliable": factor["reliable"] and start["reliable"],
        }

    @cached_property
    def absent(self) -> BayesFactor:
        """ln B of no background over an uncorrelated one, by way of fixed backgrounds of less and less power."""
        self.job.say("Bridging from uncorrelated to none.")
        return ln_bayes_factor(
            self, self._faded, lambda value: self._side_error(value) / 2, before=[self.uncorrelated()]
        )

    def sampled_orf(self, name: str, model: Model) -> BayesFactor:
        """Return ln B of a model whose background's ORF has free parameters, over an uncorrelated background.

        The ladder leads from no correlation to the ORF's posterior mean, and from there to the model itself. The ORF's
        prior is scaled to integrate to 1 over the matrices that are positive.
        """
        posterior = WarpedPosterior(name, model, *self.sample(name, model, converge=True))
        orf = model.background.correlation
        prior = model.parameters.prior
        assert isinstance(orf, SampledCorrelation) and isinstance(prior, CoupledPrior)
        points = np.concatenate(posterior.points)
        thinned = points[:: 1 + len(points) // MEAN_ORF_DRAWS]
        mean_orf = np.mean([orf.at(model.parameters.expand(point)) for point in thinned], axis=0)

        def distribution_at(t: float) -> BridgingDistribution:
            """Return the posterior for the share t of the mean ORF, with normals in place of the ORF's parameters."""
            between = (1 - t) * np.eye(len(mean_orf)) + t * mean_orf
            inner = self.with_orf(f"between/{name}-{t}", between) if t else self.uncorrelated()
            return PaddedDistribution(inner, orf_mask(model), chain_rng(self.seed(f"normals {inner.name}"), 0))

        self.job.say(f"Bridging from uncorrelated to {name}.")
        target_error = SAMPLED_FACTOR * self.target_error
        factor = ln_bayes_factor(self, distribution_at, lambda value: relaxed(target_error, value), after=[posterior])
        rng = chain_rng(self.seed("positive share"), 0)
        ln_share, share_error = self.tables.rows("positive share", 1, lambda _: prior.valid_share(rng, orf))[0].tolist()
        return factor | {
            "value": factor["value"] - ln_share,
            "error": math.hypot(factor["error"], share_error),
            "ln_positive_share": ln_share,
        }

    def approximated(self, posterior: WarpedPosterior, neighbour: WarpedPosterior) -> tuple[WarpedPosterior, float]:
        """Return a correlated posterior with a far cheaper, approximate likelihood, and that one's error in ln L.

        The approximation is fitted at draws of `posterior` and of `neighbour`. If the array is small or the error too
        large, the posterior is returned as it is, with an error of zero.
        """
        model = posterior.model
        coefficients = len(self.pulsars) * 2 * len(model.background.process.grid)
        if len(model.commons) > 1 or coefficients < LEAST_APPROXIMATED_COEFFICIENTS:
            return posterior, 0.0
        label = self.label(posterior)
        if label not in self._approximations:
            self._approximations[label] = self._fit_approximation(posterior, neighbour)
        return self._approximations[label]

    def _fit_approximation(
        self, posterior: WarpedPosterior, neighbour: WarpedPosterior
    ) -> tuple[WarpedPosterior, float]:
        """Fit an approximate likelihood to a correlated posterior's exact one, at its draws and at a neighbour's.

        Returns the posterior with that likelihood and its error, or as it is and zero if the error is too large.
        """
        model = posterior.model
        quick = QuickCorrelated(NoiseFilter(model, OwnNoise(model, self.pulsars)), model.background.fixed)

        def exact_and_terms(draw: Vector) -> list[float]:
            """Return the exact ln L at a warped draw, and then the terms of the approximate one."""
            point = posterior.point_of(draw)[0]
            return [posterior.likelihood(point), *quick.terms(point)]

        tables = []
        for source in (neighbour, posterior):
            name = f"determinants of {self.label(posterior)} at {self.label(source)}"
            tables.append(np.concatenate(self.at_draws(name, source.draws, CALIBRATION_DRAWS, exact_and_terms)))
        rows = np.concatenate(tables)
        error = self.job.ranks.broadcast(quick.fit(rows[:, 0], rows[:, 1:]))
        if not error < APPROXIMATION_SHARE * self.target_error:
            return posterior, 0.0
        return posterior.with_approximate_likelihood(quick), error

    def _dense_correction(self, posterior: WarpedPosterior, dense: Likelihood) -> tuple[float, float]:
        """Return ln of a model's evidence by the dense engine over that by the reduced one, and its error.

        It is the posterior mean of the two likelihoods' ratio.
        """
        for count in DENSE_DRAW_COUNTS:
            log_ratios = self.at_draws(
                f"dense at {posterior.name}",
                posterior.points,
                count,
                lambda point: [dense(point) - posterior.likelihood(point)],
            )
            value, error = self.job.ranks.broadcast(reweighted(np.nan_to_num(log_ratios[..., 0], nan=-1e300)))
            if error < self.target_error:
                break
        return value, error

    def _faded(self, t: float) -> BridgingDistribution:
        """Return the posterior for an uncorrelated background that is fixed at 1 - t times its measured power."""
        components = [((1 - t) * np.eye(len(self.pulsars)), self.uncorrelated().centre)]
        return self.with_fixed_background(f"between/none-{t}" if t else "between/pinned", components)

    def _side_error(self, value: float) -> float:
        """Return the error to aim at in a ln B of this value, for a factor other than that of Hellings-Downs."""
        return relaxed(SIDE_FACTOR * self.target_error, value)


def relaxed(target_error: float, value: float) -> float:
    """Return the error to aim at in a ln B of this value: `target_error`, or a small share of a large value."""
    return max(target_error, SIDE_SHARE * abs(value))
