"""The dense engine's cost model beside bytes and times measured over TCP, as root: python benchmarks/network.py [n]

The nodes are those of scripts/slurm.sh, with a rank on each. The times need two idle cores; the bytes do not.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

from common import ROOT, header, row

GROUPS = (2, 4, 9, 16)
SLOW_LINK = ["tbf", "rate", "1gbit", "burst", "128k", "limit", "16m"]


def modelled_bytes(size, ranks):
    """That one rank receives in one likelihood, as docs/validation.md has it."""
    return 8 * (2 + math.log2(ranks) / 2) * size**2 / math.sqrt(ranks)


def worker(size, repeats):
    import numpy as np

    from hpcpta.analysis.engines import engines_for
    from hpcpta.analysis.plan import choose
    from hpcpta.analysis.problem import load_problem
    from hpcpta.analysis.run_file import read_run_file
    from hpcpta.runner.job import working

    def received():
        return int(Path("/sys/class/net/eth0/statistics/rx_bytes").read_text())

    def timed(work):
        ranks.allgather(None)
        began = time.perf_counter()
        work()
        return max(ranks.allgather(time.perf_counter() - began))

    def one_way_s(length, trips):
        def there_and_back():
            for sender in (0, 1) * trips:
                ranks.comm.Bcast(message, sender)

        message = np.zeros(length, np.uint8)
        return min(timed(there_and_back) for _ in range(3)) / (2 * trips)

    truth = {"gw_log10_A": -14.7614, "gw_gamma": 13 / 3}
    mock = {"pulsars": 20, "toas": size // 20, "jitter_days": 3.0, "method": "spectral", "truth": truth}
    with working(None) as ranks:
        problem = load_problem(read_run_file({"mock": mock, "model": {"gw": {}}}), ranks)
        with engines_for(problem, choose(problem, "dense", "metropolis", ranks.size, 0), ranks, 1) as engines:
            point, values = np.array(list(truth.values())), []
            ranks.allgather(None)
            before = received()
            seconds = min(timed(lambda: values.append(engines.dense(point))) for _ in range(repeats))
            figures = {"seconds": seconds, "bytes": ranks.allgather((received() - before) / repeats), "lnl": values[0]}
        if ranks.size == 2:
            figures |= {"latency_s": one_way_s(8, 20), "bytes_per_s": 16e6 / one_way_s(16_000_000, 1)}
        if ranks.is_root:
            print(json.dumps(figures))


@contextmanager
def cluster(nodes):
    """Yields the words that put a command on its login node."""
    script = ROOT / "scripts/slurm.sh"
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as folder:
        try:
            subprocess.run([script, "start", folder, str(nodes)], check=True)
            yield [script, "exec", folder]
        finally:
            subprocess.run([script, "stop", folder], check=True)


@contextmanager
def slowed(login):
    for node in ("node1", "node2"):
        subprocess.run([*login, "tc", "qdisc", "add", "dev", node, "root", *SLOW_LINK], check=True)
    yield
    for node in ("node1", "node2"):
        subprocess.run([*login, "tc", "qdisc", "delete", "dev", node, "root"], check=True)


@contextmanager
def delayed(login, milliseconds):
    command = [*login, sys.executable, ROOT / "benchmarks/delay.py", "node2", str(milliseconds)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as relay:
        assert relay.stdout.readline() == "ready\n"
        yield


def main(size):
    os.environ |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp"}
    with cluster(max(GROUPS)) as login:

        def on_nodes(count, repeats):
            launcher = ["srun", "--quiet", "--mpi=pmix", f"--nodelist=node[1-{count}]", f"--ntasks={count}"]
            command = [*login, *launcher, sys.executable, Path(__file__).resolve(), "--worker", str(size), str(repeats)]
            return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])

        alone = on_nodes(1, 3)
        links = {"TCP": nullcontext(), "1 Gbit/s": slowed(login)}
        links |= {f"relay, {ms} ms added": delayed(login, ms) for ms in (0, 1, 5)}
        print(f"One likelihood of {size:,} TOAs takes {alone['seconds']:.2f} s on one rank.")
        header("link between 2 ranks", "latency (ms)", "GB/s", "measured (s)", "model (s)", "with the bytes counted")
        found = {}
        for name, link in links.items():
            with link:
                found[name] = two = on_nodes(2, 3)
            volumes = modelled_bytes(size, 2), max(two["bytes"])
            models_s = (alone["seconds"] / 2 + volume / two["bytes_per_s"] for volume in volumes)
            row(name, 1e3 * two["latency_s"], two["bytes_per_s"] / 1e9, two["seconds"], *models_s)

        header("ranks", "mean MB received", "most", "model", "most / model", "8n²/√P", "ln L less one rank's")
        for count in GROUPS:
            group = found["TCP"] if count == 2 else on_nodes(count, 1)
            mean, most, model = sum(group["bytes"]) / count, max(group["bytes"]), modelled_bytes(size, count)
            panels = 8 * size**2 / math.sqrt(count)  # a rank's rows and columns of the factor, each received once
            row(count, mean / 1e6, most / 1e6, model / 1e6, most / model, panels / 1e6, group["lnl"] - alone["lnl"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*map(int, sys.argv[2:]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 4000)
