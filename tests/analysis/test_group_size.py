"""How many ranks would pay. tests/ranks has the groups that real jobs form."""

import pytest

import hpcpta as api
from hpcpta.analysis.group_size import with_largest_group
from hpcpta.analysis.plan import plan_run
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.parallel.ranks import Ranks
from tests.helpers.support import needs_petsc, small_run


def largest_group(tables):
    problem = load_problem(read_run_file(tables), Ranks())
    asked = problem.run_file.settings.sampler.ranks_per_chain
    return with_largest_group(plan_run(problem), problem.model, asked, Ranks()).group_size


def with_pulsars_of(frequencies, **sampler):
    tables = small_run(**sampler)
    tables["mock"]["pulsars"] = len(frequencies)
    tables["model"]["pulsars"] = {f"P0{i}": {"red_noise": {"frequencies": n}} for i, n in enumerate(frequencies)}
    return tables


def test_batched_pulsars_need_one_rank_whatever_is_asked():
    assert largest_group(small_run()) == largest_group(small_run(ranks_per_chain=3)) == 1


def test_the_costliest_pulsar_limits_a_group():
    assert largest_group(with_pulsars_of([300] * 6)) == 6
    assert largest_group(with_pulsars_of([300] + [150] * 5)) == 2
    assert largest_group(with_pulsars_of([300] * 6, ranks_per_chain=1)) == 1
    assert largest_group(with_pulsars_of([7, 8, 9])) == 1


@needs_petsc
@pytest.mark.parametrize(
    ("correlation", "method", "has_group"), [("hd", "auto", False), ("hd", "metropolis", False), ("bins", "auto", True)]
)
def test_only_a_sampled_correlation_gets_a_group_for_the_speed_of_its_matrix(correlation, method, has_group):
    tables = small_run(correlation, red_noise=False, method=method)
    tables["mock"]["pulsars"] = 100
    tables["model"]["gw"]["frequencies"] = 40
    if correlation == "bins":
        tables["mock"]["truth"] |= {f"gw_orf_bin_{number}": 0.0 for number in range(7)}
    assert (largest_group(tables) > 1) == has_group


def test_a_group_of_collapsed_gibbs_has_ranks_to_spare_beside_the_costliest_pulsar():
    frequencies = [300] + [150] * 9
    for_gibbs = largest_group(with_pulsars_of(frequencies, method="nested"))
    assert largest_group(with_pulsars_of(frequencies, method="metropolis")) < 5 < for_gibbs < len(frequencies)


def test_check_says_how_many_ranks_would_pay():
    assert api.check(with_pulsars_of([200] * 3, chains=2, method="metropolis")).ranks == 6
