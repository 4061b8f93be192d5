"""The long tail of log10 A on the small array, with and without chains: `python benchmarks/tail.py PEERS_PYTHON`.

Without correlations the posterior is a product over pulsars, so a grid gives independent draws from near it.
Weighted by enterprise's likelihood with Hellings-Downs, they are exact, however coarse the grid.
"""

import common  # isort: skip

import json
import sys

import numpy as np

SEED, DRAWS, CHAINS, STEPS = 2, 40_000, 16, 10_000
LEVELS, MOST_ERRORS, LEAST_ESS = (-17, -16, -15, -14.4, -14, -13.65), 3.5, 1000
CELL = np.array([0.2, 0.5])  # in log10 A and gamma


def cells_from(lowest):
    """The centres of the cells that fill a power law's prior."""
    axes = (np.arange(low + step / 2, high, step) for low, high, step in zip((lowest, 0), (-11, 7), CELL, strict=True))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def variances_on(cells, signal, prefix):
    """Copied, since enterprise overwrites the array that it gave last."""
    return np.array([signal.get_phi({f"{prefix}_log10_A": a, f"{prefix}_gamma": g}).copy() for a, g in cells])


def lnl_on_grid(gram, projection, background, red):
    """One pulsar's ln L, with a row for each of the background's variances and a column for each of its own."""
    low, high = slice(background.shape[1]), slice(background.shape[1], None)
    # The harmonics above the background's are integrated out once, for every row.
    upper = gram[high, high] + np.eye(len(gram[high])) / red[:, None, high]
    cross = np.column_stack([gram[high, low], projection[high]])
    taken = cross.T @ np.linalg.solve(upper, cross[None])
    lnl_high = (taken[:, -1, -1] - np.linalg.slogdet(upper)[1] - np.log(red[:, high]).sum(axis=1)) / 2
    # With the projection as its last row, a Cholesky factor solves too. The corner only keeps it positive.
    bordered = np.block([[gram[low, low], projection[low, None]], [projection[low], 1e9]]) - taken
    rows, diagonal = [], np.arange(background.shape[1])
    for shared in background:
        matrix, variances = bordered.copy(), red[:, low] + shared
        matrix[:, diagonal, diagonal] += 1 / variances
        factor = np.linalg.cholesky(matrix)
        ln_det = np.log(factor[:, diagonal, diagonal] ** 2 * variances).sum(axis=1)
        rows.append(lnl_high + ((factor[:, -1, :-1] ** 2).sum(axis=1) - ln_det) / 2)
    return np.array(rows)


def without_a_chain():
    from peer import build
    from scipy.special import logsumexp

    pta, rng = build("ng15_hd", common.SMALL_ARRAY), np.random.default_rng(SEED)
    shared_cells, own_cells, anywhere = cells_from(-18), cells_from(-20), common.points_of(pta.param_names)[0]
    tables = {}
    for pulsar, gram, projection in zip(pta.pulsars, pta.get_TNT(anywhere), pta.get_TNr(anywhere), strict=True):
        prefix = f"{pulsar}_red_noise"
        background = variances_on(shared_cells, pta[pulsar]["gw"], "gw")
        red = variances_on(own_cells, pta[pulsar]["red_noise"], prefix)
        tables[prefix] = lnl_on_grid(gram, projection, background, red)
    marginal = sum(logsumexp(table, axis=1) for table in tables.values())

    def draw(prefix, cells, ln_density, point):
        ln_chance = ln_density - logsumexp(ln_density)
        cell = rng.choice(len(cells), p=np.exp(ln_chance))
        point[f"{prefix}_log10_A"], point[f"{prefix}_gamma"] = cells[cell] + CELL * rng.uniform(-0.5, 0.5, 2)
        return cell, ln_chance[cell]

    amplitudes, ln_weights = np.empty((2, DRAWS))
    for index in range(DRAWS):
        cell, ln_chance = draw("gw", shared_cells, marginal, point := {})
        ln_chance += sum(draw(prefix, own_cells, table[cell], point)[1] for prefix, table in tables.items())
        amplitudes[index], ln_weights[index] = point["gw_log10_A"], pta.get_lnlikelihood(point) - ln_chance
    weights, below = np.exp(ln_weights - logsumexp(ln_weights)), amplitudes[:, None] < LEVELS
    shares = weights @ below
    errors = np.sqrt(weights**2 @ (below - shares) ** 2)
    print(json.dumps({"shares": shares.tolist(), "errors": errors.tolist(), "ess": 1 / (weights**2).sum()}))


def from_chains():
    """The share of draws below each level, and its error from the scatter between chains."""
    from peers import small_array

    from hpcpta.sampling.sampler import advance

    with common.prepared(small_array()) as (problem, engines, _):
        sampler, column = engines.sampler(problem, None), problem.model.parameters.names.index("gw_log10_A")
        shares = []
        for index in range(CHAINS):
            chain = common.burnt_in(sampler, SEED, index)
            shares.append((advance(sampler, chain, STEPS)[:, column, None] < LEVELS).mean(axis=0))
    return np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / CHAINS**0.5


def compare(peer_python):
    peer, (shares, errors) = common.measure(__file__, "--peer", python=peer_python), from_chains()
    apart = (shares - peer["shares"]) / np.hypot(errors, peer["errors"])
    common.header("log10 A below", f"no chain ({peer['ess']:.0f} effective draws)", "hpcpta", "errors apart")
    for level, *columns, distance in zip(LEVELS, peer["shares"], peer["errors"], shares, errors, apart, strict=True):
        common.row(str(level), "{:.4f} ± {:.4f}".format(*columns[:2]), "{:.4f} ± {:.4f}".format(*columns[2:]), distance)
    assert peer["ess"] > LEAST_ESS, "the weights are too uneven to say"
    assert np.abs(apart).max() < MOST_ERRORS, "the two posteriors differ"


if __name__ == "__main__":
    without_a_chain() if sys.argv[1] == "--peer" else compare(sys.argv[1])
