import os

import pytest

pytest.register_assert_rewrite("tests.helpers")  # so that a failed assert there shows its values too
pytest_plugins = ["tests.helpers.slurm"]

os.environ |= {
    "HPCPTA_GRACE_SECONDS": "120",  # so that on a slow machine too, a signal ends in a save
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",  # on one node, this spares each start a search for networks
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

# These count as long, to keep CI within its time. A quicker sibling of each stays in it.
SLOW_VARIANTS = {
    "test_killed_and_resumed_on_changing_ranks[dense-3]",
    "test_killed_and_resumed_on_changing_ranks[metropolis-3]",
    "test_killed_and_resumed_on_other_ranks_it_equals_itself[detect]",
    "test_killed_and_resumed_on_other_ranks_it_equals_itself[fit]",
    "test_killed_and_resumed_on_other_ranks_it_equals_itself[noise]",
    "test_killed_and_resumed_on_other_ranks_it_equals_itself[study]",
    "test_extended_it_equals_a_longer_one_and_keeps_the_shorter[detect-sampler2-options2]",
    "test_a_signal_saves_and_exits_with_75[2-1]",
    "test_a_flat_likelihood_returns_the_prior[surrogate]",
    "test_a_stop_loses_no_step_and_no_likelihood[maximum_likelihood]",
    "test_stopped_and_shared_by_a_group_it_gives_the_same_draws",
    "test_it_goes_through_slurm[detect]",
    "test_it_goes_through_slurm[fit]",
    "test_it_goes_through_slurm[noise]",
    "test_it_goes_through_slurm[study]",
    "test_scalapack[2]",
    "test_a_terminal_gets_a_bar_with_the_time_left[2]",
    "test_a_full_disk_is_a_clear_error_and_loses_nothing[chains.h5-45000-300]",
    "test_detect_gives_the_bayes_factor_of_the_run_files_correlation_beside_a_clock[legendre]",
    "test_plain_means_and_chains_that_leave_the_pulsar_out_agree_with_direct_integration[True]",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in SLOW_VARIANTS:
            item.add_marker(pytest.mark.long)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has everything installed, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI may not skip: {report.longrepr}"
    return report


def pytest_ignore_collect(collection_path, config):
    """tests/ranks runs under mpirun, which tests/parallel/test_mpi.py starts."""
    if collection_path.name == "ranks" and not config.getoption("--with-mpi"):
        return True
    return None
