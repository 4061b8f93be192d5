"""How far the reduced engine's ln L is from the dense one's, over the posterior of a continuous spectrum."""

import common  # isort: skip

import tomllib

import numpy as np

from hpcpta.analysis.engines import engines_for
from hpcpta.analysis.plan import choose
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.parallel.ranks import Ranks
from hpcpta.sampling.blocked.sampler import Blocked
from hpcpta.sampling.chain import advance, chain_rng

# Several chains, since the error sits in the flat-spectrum end of the ridge, which one short chain can miss.
CHAINS, DRAWS, THIN, BURN_IN = 6, 10, 20, 150
OPEN1 = {"data": {"files": str(common.DATA / "mdc1/open1.csv")}, "model": {"gw": {}}}


def differences(source):
    """Dense less reduced ln L at draws from the posterior."""
    problem = load_problem(read_run_file(source), Ranks())
    with engines_for(problem, choose(problem, "dense", "blocked", 1, 0), Ranks(), 1) as engines:
        sampler = Blocked(engines.reduced, burn_in=BURN_IN)
        starts = (sampler.start(chain_rng(1, chain)) for chain in range(CHAINS))
        points = np.vstack([advance(sampler, start, BURN_IN + THIN * DRAWS, thin=THIN)[:, :-1] for start in starts])
        return np.array([engines.dense(point) - engines.reduced(point) for point in points])


if __name__ == "__main__":
    common.header("case", "mean difference", "scatter")
    cases = {}
    for name in ("white", "lorentzian", "power_law"):
        cases[name] = tomllib.loads((common.ROOT / f"jobs/paper_{name}.toml").read_text())
    for name, tables in list(cases.items()):
        cases[f"{name}, dates moved by up to 3 days"] = tables | {"mock": tables["mock"] | {"jitter_days": 3}}
    for name, source in (cases | {"open1.csv": OPEN1}).items():
        found = differences(source)
        common.row(name, found.mean(), found.std(ddof=1))
