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
