"""The dense likelihood beside scipy's bare Cholesky, on 1, 2 and 4 ranks: python benchmarks/dense.py [n ...]"""

import json
import sys
import time

from common import header, measure, peak_gb, row


def worker(size, repeats):
    import numpy as np
    from scipy import linalg

    from hpcpta.analysis.engines import engines_for
    from hpcpta.analysis.plan import choose
    from hpcpta.analysis.problem import load_problem
    from hpcpta.analysis.run_file import read_run_file
    from hpcpta.runner.job import working

    def timed(work):
        began = time.perf_counter()
        assert np.isfinite(work())
        return time.perf_counter() - began

    truth = {"gw_log10_A": -14.7614, "gw_gamma": 13 / 3}
    mock = {"pulsars": 20, "toas": size // 20, "jitter_days": 3.0, "method": "spectral", "truth": truth}
    with working(None) as ranks:
        problem = load_problem(read_run_file({"mock": mock, "model": {"gw": {}}}), ranks)
        with engines_for(problem, choose(problem, "dense", "metropolis", ranks.size, 0), ranks, 1) as engines:
            point = np.array(list(truth.values()))
            figures = {"seconds": min(timed(lambda: engines.dense(point)) for _ in range(repeats))}
        figures["gb"] = max(ranks.allgather(peak_gb()))
        if ranks.size == 1:
            matrix, times = np.empty((size, size), order="F"), []
            for _ in range(repeats):
                matrix[:] = 0.5
                np.fill_diagonal(matrix, 1.5)
                options = {"lower": True, "overwrite_a": True, "check_finite": False}
                times.append(timed(lambda: linalg.cho_factor(matrix, **options)[0][-1, -1]))  # noqa: B023
            figures["bare"] = min(times)
        if ranks.is_root:
            print(json.dumps(figures))


def main(sizes):
    header("n", "bare Cholesky (s)", "1 rank (s)", "ratio", "2 ranks (s)", "speed-up", "GB a rank on 1, 2, 4")
    for size in sizes:
        repeats = 5 if size <= 5000 else 2 if size <= 10_000 else 1
        one, two = (measure(__file__, "--worker", size, repeats, ranks=ranks) for ranks in (1, 2))
        four = measure(__file__, "--worker", size, 1, ranks=4)
        memory = ", ".join(f"{each['gb']:.2f}" for each in (one, two, four))
        seconds = one["seconds"]
        row(f"{size:,}", one["bare"], seconds, seconds / one["bare"], two["seconds"], seconds / two["seconds"], memory)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*map(int, sys.argv[2:]))
    else:
        main([int(size) for size in sys.argv[1:]] or [2000, 5000, 10_000, 20_000])
