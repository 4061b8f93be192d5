"""Work that spans nodes, with MPI over TCP between them, gives what it gives on one node."""

import json

import numpy as np
import pytest

from tests.helpers.long_commands import call, flags, outcome, tables_for
from tests.helpers.support import TRUTH, assert_same_draws, hpcpta, needs_mpi, needs_petsc, stored_draws, write_toml

NODES = ["node1", "node2", "node3", "node4"]


def bytes_received(cluster):
    """By each node, as the switch has counted them."""
    links = json.loads(cluster("ip", "-json", "-statistics", "link"))
    return {link["ifname"]: link["stats64"]["tx"]["bytes"] for link in links if link["ifname"] in NODES}


def hosts_in(folder):
    [start] = json.loads((folder / "record.json").read_text())["starts"]
    return start["ranks_by_host"]


@pytest.mark.long
@needs_petsc
@pytest.mark.parametrize(("size", "launcher"), [(2, "mpirun"), (4, "srun --mpi=pmix")])
def test_chains_as_groups_that_span_nodes_on_scalapack(cluster, tmp_path, size, launcher):
    mock = {"pulsars": 4, "toas": 75, "jitter_days": 9.0, "method": "spectral", "truth": TRUTH}
    sampler = {"engine": "dense", "method": "metropolis", "chains": 2, "burn_in": 20, "draws": 20}
    tables = {"mock": mock, "model": {"gw": {}}, "sampler": sampler | {"ranks_per_chain": size}}
    run_file, out = write_toml(tmp_path / "run.toml", tables), tmp_path / "out"
    job = cluster.submit(run_file, "-o", out, "--ranks=4", "--sbatch=nodes=4", "--launcher", launcher)
    assert cluster.wait(job) == ["COMPLETED"]
    assert hosts_in(out) == dict.fromkeys(NODES, 1)
    assert f"{4 // size} group(s) of {size} rank(s)" in (out / f"slurm-{job}.out").read_text()
    # The draws come to kilobytes. Only the matrices, of 720 kB, can account for this.
    assert min(bytes_received(cluster).values()) > 5e6

    hpcpta("run", run_file, "-o", tmp_path / "one node", ranks=size)
    assert_same_draws(out, tmp_path / "one node")
    call("run", tables | {"sampler": sampler}, tmp_path / "one rank")
    for name, draws in stored_draws(tmp_path / "one rank").items():
        np.testing.assert_allclose(stored_draws(out)[name], draws, rtol=0, atol=1e-5, err_msg=name)


@pytest.mark.long
@needs_mpi
def test_a_study_as_a_job_array(cluster, tmp_path):
    """Two tasks at once, each on two nodes of its own."""
    tables = tables_for("study", tmp_path) | {"study": {"measure": "posterior", "realisations": 6}}
    layout = ["--tasks=2", "--ranks=2", "--sbatch=nodes=2", "--sbatch=exclusive"]
    launcher = """mpirun sh -c 'echo "rank on $(hostname)"; exec "$@"' sh"""
    out = tmp_path / "out"
    job = cluster.submit(write_toml(tmp_path / "study.toml", tables), "-o", out, *layout, "--launcher", launcher)
    assert cluster.wait(job) == ["COMPLETED"] * 2
    logs = [(out / f"slurm-{job}_{task}.out").read_text() for task in (0, 1)]
    hosts = [[node for node in NODES if f"rank on {node}" in log] for log in logs]
    assert sorted(hosts) == [NODES[:2], NODES[2:]]
    assert all("3 left to do in shard" in log and "on 2 group(s)" in log for log in logs)
    call("study", tables, tmp_path / "whole")
    assert outcome("study", out) == outcome("study", tmp_path / "whole")


@pytest.mark.long
@needs_mpi
def test_detect_on_three_nodes(cluster, tmp_path):
    tables, out = tables_for("detect", tmp_path, chains=3), tmp_path / "out"
    options = ["--command=detect", *flags("detect"), "--sbatch=nodes=3"]
    job = cluster.submit(write_toml(tmp_path / "run.toml", tables), "-o", out, *options)
    call("detect", tables, tmp_path / "whole")
    assert cluster.wait(job) == ["COMPLETED"]
    assert hosts_in(out / "detection") == dict.fromkeys(NODES[:3], 1)
    assert outcome("detect", out) == outcome("detect", tmp_path / "whole")
