"""What more ranks gain, with no settings: python benchmarks/ranks.py {two,project,floor,matrix} --help

two      The wall time of a case of converge.py on one rank and on two. It needs two idle cores.
project  The longest path through a case on many ranks, which may share few cores. It is a projection.
floor    The least that the steps' longest path can be on any count of ranks, from one rank's run of collapsed Gibbs.
matrix   One ln L of a large array with Hellings-Downs correlations, and its memory, on groups of 1, 2 and 4.

Run a short form of a case first, or its times will include the compiler's.
"""

import common  # isort: skip

import argparse
import hashlib
import json
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from converge import CASES, tables_of


def command_and_tables(arguments):
    """The case's command and run file. With --draws or --burn-in it is cut short."""
    from hpcpta.analysis.run_file import read_tables

    if arguments.case not in CASES:  # its paths must be absolute
        command, tables = "run", read_tables(Path(arguments.case))[0]
    else:
        command, tables = CASES[arguments.case][0], tables_of(arguments.case)
    given = {"draws": arguments.draws, "burn_in": arguments.burn_in, "seed": arguments.seed}
    sampler = tables.get("sampler", {}) | {key: value for key, value in given.items() if value is not None}
    return command, tables | {"sampler": sampler}


def title(arguments):
    limits = {"draws": arguments.draws, "steps of burn-in": arguments.burn_in}
    cut = " and ".join(f"{count} {what}" for what, count in limits.items() if count is not None)
    return f"{arguments.case}, CUT SHORT to {cut}" if cut else arguments.case


def draws_digest(folder):
    digests = [path.read_bytes() for path in sorted(Path(folder).rglob("draws.bin"))]
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]


def launch(arguments, mode, ranks):
    """What the case's worker prints, with the wall seconds, a digest of the draws and the size of its groups."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        found = common.measure(__file__, *sys.argv[1:], f"--worker={mode}", f"--folder={folder}", ranks=ranks)
        found["wall_s"] = time.perf_counter() - began
        start = json.loads(min(Path(folder).rglob("record.json")).read_text())["starts"][0]
        return found | {"draws": draws_digest(folder), "groups": f"{start['groups']} of {start['ranks_per_group']}"}


def plain_worker(arguments):
    import hpcpta
    from hpcpta.parallel.launch import ranks_of

    command, tables = command_and_tables(arguments)
    getattr(hpcpta, command)(tables, Path(arguments.folder, "out"))
    if ranks_of().is_root:
        print(json.dumps({"cpu_s": time.process_time()}))


def two(arguments):
    common.header(title(arguments), "wall (s)", "over one rank's", "rank 0's CPU (s)", "digest of the draws")
    one = {"wall_s": arguments.alone_seconds} if arguments.alone_seconds else launch(arguments, "plain", 1)
    common.row("1 rank", round(one["wall_s"], 1), 1.0, one.get("cpu_s", ""), one.get("draws", ""))
    both = launch(arguments, "plain", 2)
    ratio = both["wall_s"] / one["wall_s"]
    common.row("2 ranks", round(both["wall_s"], 1), ratio, round(both["cpu_s"], 1), both["draws"])


def projecting_worker(arguments):
    from longest_path import PathClock

    clock = PathClock(Path(arguments.folder))
    import hpcpta

    command, tables = command_and_tables(arguments)
    work = getattr(hpcpta, command)
    clock.watch_stages()
    work(tables, Path(arguments.folder, "out"))
    if found := clock.finish():
        print(json.dumps(found))


def project(arguments):
    alone = {"cpu_s": arguments.alone_seconds} if arguments.alone_seconds else launch(arguments, "plain", 1)
    found = launch(arguments, "project", arguments.ranks)
    path_s = sum(path for path, _ in found["stages"].values())
    summed_s = sum(work for _, work in found["stages"].values())
    common.header(f"{title(arguments)}, PROJECTED", "longest path (s)", f"work of all {arguments.ranks} ranks (s)")
    for stage, (path, work) in found["stages"].items():
        common.row(stage, round(path, 2), round(work, 1))
    common.row("all", round(path_s, 2), round(summed_s, 1))
    print(
        f"\nChains ran on {found['groups']} rank(s). All ranks together held up to {found['gb']:.1f} GB between stages."
    )
    print(f"The ranks' summed work is {summed_s / path_s:.1f} times the longest path. It counts what each repeats.")
    print(f"One rank's work, {alone['cpu_s']:.1f} s, is {alone['cpu_s'] / path_s:.1f} times the longest path.")
    print(f"The digest of the draws is {found['draws']}, and one rank's is {alone.get('draws', 'not known')}.")


def floor_worker(arguments):
    import hpcpta
    from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar
    from hpcpta.sampling.pulsar_sweep.requests import TakeTurn
    from hpcpta.sampling.sampler import Sampler

    step, take_turn, eliminate = Sampler.step, TakeTurn.__call__, CollapsedPulsar.eliminate_own_noise
    factorisations_s, turns, found = [], [], Counter()

    def timed_factorisation(*given):
        result, seconds = common.cpu_seconds(eliminate, *given)
        factorisations_s.append(seconds)
        return result

    def timed_turn(*given):
        factorisations_s.clear()
        result, seconds = common.cpu_seconds(take_turn, *given)
        turns.append((seconds, seconds - sum(factorisations_s)))
        return result

    def timed_step(sampler, chain):
        turns.clear()
        _, seconds = common.cpu_seconds(step, sampler, chain)
        whole_s, unfactorised_s = zip(*turns, strict=True)
        if sampler.burn_in:  # The step that compiles the kernels has none.
            found.update(steps=seconds, leader=seconds - sum(whole_s), turn=max(whole_s), rest=max(unfactorised_s))

    Sampler.step, TakeTurn.__call__ = timed_step, timed_turn
    CollapsedPulsar.eliminate_own_noise = timed_factorisation
    command, tables = command_and_tables(arguments)
    chains = getattr(hpcpta, command)(tables, Path(arguments.folder, "out")).summary["chains"]
    print(json.dumps(found | Counter(chains=chains, cpu_s=time.process_time())))


def floor(arguments):
    """A chain's steps follow one another, and in each the pulsars' turns follow the leader's cycles."""
    found = launch(arguments, "floor", 1)
    paths = {
        "the longest turn of each step": found["turn"],
        "the leader's own moves": found["leader"],
        "both: a rank for each pulsar, and no waiting": found["turn"] + found["leader"],
        "both, if the exact factorisations took no time": found["rest"] + found["leader"],
    }
    common.header(title(arguments), "CPU-s in one chain", f"all {found['chains']} chains' steps, over that")
    for what, seconds in paths.items():
        common.row(what, round(seconds / found["chains"], 1), round(found["steps"] * found["chains"] / seconds, 1))
    print(f"\nThe steps took {found['steps']:.0f} s of {found['cpu_s']:.0f}. The draws' digest is {found['draws']}.")


def matrix_worker(arguments):
    import hpcpta
    from hpcpta.likelihood.reduced.amplitude_precision import AmplitudePrecision
    from hpcpta.parallel.launch import ranks_of

    factor, found = AmplitudePrecision.factor, {}

    def measured_factor(precision, solver):
        """Notes by how much this rank's peak of memory rises while the matrix is filled and factorised."""
        Path("/proc/self/clear_refs").write_text("5")  # which forgets the earlier peak
        before = psutil.Process().memory_info().rss
        result, found["cpu_s"] = common.cpu_seconds(factor, precision, solver)
        peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        found.update(gb=(1024 * peak_kb - before) / 1e9, whole_gb=1024 * peak_kb / 1e9, by=type(solver).__name__)
        return result

    AmplitudePrecision.factor = measured_factor
    truth = {"gw_log10_A": -14.5, "gw_gamma": 13 / 3}
    mock = {"pulsars": arguments.pulsars, "toas": 40, "years": 15, "jitter_days": 20, "truth": truth}
    model = {"gw": {"correlation": "hd", "frequencies": arguments.frequencies}}
    [value] = hpcpta.loglike({"mock": mock, "model": model}, [truth])
    if by_rank := ranks_of().gather(found):
        print(json.dumps({key: max(of_rank[key] for of_rank in by_rank) for key in found} | {"lnl": value}))


def matrix(arguments):
    rows = 2 * arguments.frequencies * (arguments.pulsars - 1)
    what = f"ranks, for {arguments.pulsars} pulsars and {rows:,} rows"
    common.header(what, "solver", "ln L", "less one rank's", "matrix (GB a rank)", "ratio", "all (GB a rank)", "CPU-s")
    first = None
    for ranks in (1, 2, 4):
        found = common.measure(__file__, *sys.argv[1:], "--worker=matrix", ranks=ranks)
        first = first or found
        values = f"{found['lnl']:.8f}", found["lnl"] - first["lnl"]
        memory = found["gb"], found["gb"] / first["gb"], found["whole_gb"]
        common.row(ranks, found["by"], *values, *memory, found["cpu_s"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = parser.add_subparsers(required=True)
    of_part = {part: parts.add_parser(part.__name__) for part in (two, project, floor, matrix)}
    for part, options in of_part.items():
        options.set_defaults(part=part)
        options.add_argument("--worker", help=argparse.SUPPRESS)
        options.add_argument("--folder", help=argparse.SUPPRESS)
    for options in (of_part[two], of_part[project], of_part[floor]):
        options.add_argument("case", help="a name in converge.py, or a run file whose paths are absolute")
        options.add_argument("--seed", type=int)
        options.add_argument("--draws", type=int, help="stop at this many for each chain, and not at convergence")
        options.add_argument("--burn-in", type=int, help="in place of the sampler's own")
    for options in (of_part[two], of_part[project]):
        options.add_argument("--alone-seconds", type=float, help="one rank's time, which spares that run")
    of_part[project].add_argument("--ranks", type=int, default=64)
    of_part[matrix].add_argument("--pulsars", type=int, default=600)
    of_part[matrix].add_argument("--frequencies", type=int, default=14)
    arguments = parser.parse_args()
    workers = {"plain": plain_worker, "project": projecting_worker, "floor": floor_worker, "matrix": matrix_worker}
    workers.get(arguments.worker, arguments.part)(arguments)


if __name__ == "__main__":
    main()
