"""Input past each limit is refused at once, in little memory. With -s, the long test prints how soon."""

import re
import resource
import time

import pytest

import hpcpta as api
from hpcpta.data.size_limits import LIMITS
from hpcpta.parallel.memory import cgroup_limits
from hpcpta.parallel.shards import MOST_SHARDS
from tests.helpers.field import refusal
from tests.helpers.support import ROOT, TRUTH, hpcpta, small_run, write_toml

CAP_BYTES = 2 * 10**9
FUTURE = {"data": {"files": "absent.feather"}, "study": {}}


def parts(count):
    return {f"n{index}": {"frequencies": 1} for index in range(count)}


def case(message, command="run", options=None, **changes):
    tables = small_run(red_noise=False) | ({"mock": {}} if "data" in changes else {})
    tables |= {name: tables.get(name, {}) | keys for name, keys in changes.items()}
    return pytest.param("study" if "study" in tables else command, tables, options or {}, message, id=message)


PAST_A_LIMIT = [
    case("chains: 100,001 is", sampler={"chains": 100_001}),
    case("chains: over 10^18 is", sampler={"chains": 10**400}),
    case("ranks_per_chain: 100,001 is", sampler={"ranks_per_chain": 100_001}),
    case("draws: 10,000,000,001 is", sampler={"draws": 10**10 + 1}),
    case("target_ess: over 10^18 is", sampler={"target_ess": 1e308}),
    case("burn_in: 1,000,000,001 is", sampler={"burn_in": 10**9 + 1}),
    case("thin: 1,000,001 is", sampler={"thin": 10**6 + 1}),
    case("pulsars: 5,001 is", mock={"pulsars": 5001}),
    case("2,000,001 TOAs in a pulsar", mock={"toas": 2_000_001}),
    case("10,000,000,000 TOAs in a mock", mock={"pulsars": 5000, "toas": 2_000_000}),
    case("years: 1,001 is", mock={"years": 1001}),
    case("2,001 frequencies", model={"gw": {"frequencies": 2001}}),
    case("over 10^18 frequencies", model={"gw": {"frequencies": {"every_days": 1e-320}}}),
    case("max_harmonic: 2,001 frequencies", model={"max_harmonic": 2001}),
    case("1,001 parts in a pulsar", model={"noise": parts(1001)}),
    case("5,000,000 parts in an array", model={"noise": parts(1000)}, mock={"pulsars": 5000}),
    case("4,000,000 parts in an array", model={"noise": parts(1000), "pulsars": {f"P{i}": {} for i in range(4000)}}),
    case("101 common processes", model={"common": parts(101)}),
    case("200,001 parameters", model={"red_noise": {"spectrum": "free", "frequencies": 2000}}, mock={"pulsars": 500}),
    case("bytes in a run file", mock={"truth": {"x" * 2_000_000: 1}}),
    case("10,001 starts", "fit", {"starts": 10_001}),
    case("100,000,001 trials", "detect", {"trials": 10**8 + 1}),
    case("10,000,001 cells", study={"realisations": 10**7 + 1}),
    case("160,000 points in a grid", study={"grid": {"seed": [*range(400)], "toas": [*range(5, 405)]}}),
    case("pulsars: 1,000,000,000 is", study={"grid": {"seed": [*range(20_000)], "pulsars": [10**9, 3]}}),
    case("10,000,001 shards", "study", {"shard": "0/10000001"}, study={}),
    case("extra_pulsars: 5,001 is", mock={"extra_pulsars": 5001, "extra_years": 1, "error_ns": 1}, **FUTURE),
    case("extra_years: 1,001 is", mock={"extra_years": 1001}, **FUTURE),
    case("over 10^18 TOAs in a pulsar", mock={"extra_years": 1, "cadence_days": 1e-320, "error_ns": 1}, **FUTURE),
]
PAST_THE_CAP = [
    case("2 chains of 2 parameters", sampler={"burn_in": 10**9}),
    case("100,000 chains of 2 parameters", sampler={"chains": 100_000, "burn_in": 1000}),
    case("2,000 frequencies at 100,000 TOAs", mock={"toas": 100_000}, model={"gw": {"frequencies": 2000}}),
    case("100 pulsar(s) with up to 2,000", mock={"pulsars": 100}, model={"gw": {"frequencies": 2000}}),
    case("50 pulsar(s) with up to 1,000", "detect", mock={"pulsars": 50}, model={"gw": {"frequencies": 1000}}),
    case("30,000 x 30,000 matrix", mock={"toas": 10_000}, sampler={"engine": "dense"}),
    case(
        "19,800 correlated coefficients",
        mock={"pulsars": 100},
        model={"gw": {"frequencies": 100}},
        sampler={"method": "metropolis"},
    ),
    case("100,000,000 trials need", "detect", {"trials": 10**8}),
    case("10,000,000 cells need", study={"realisations": 10**7}),
    case("2,000,000,000 draws of 2 parameters", study={"measure": "posterior"}, sampler={"draws": 10**9}),
]


@pytest.mark.parametrize(("command", "tables", "options", "message"), PAST_A_LIMIT)
def test_past_a_limit(tmp_path, command, tables, options, message):
    said = refusal(getattr(api, command), write_toml(tmp_path / "run.toml", tables), tmp_path / "out", **options)
    assert message in said and "more than the limit" in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("command", "tables", "options", "message"), PAST_THE_CAP)
def test_past_slurms_allocation(tmp_path, monkeypatch, command, tables, options, message):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    said = refusal(getattr(api, command), tables, tmp_path / "out", **options)
    assert message in said and "GB of memory" in said
    assert not (tmp_path / "out").exists()


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))


@pytest.mark.long
@pytest.mark.parametrize(("command", "tables", "options", "message"), PAST_A_LIMIT + PAST_THE_CAP)
def test_the_command_says_so_once_within_2_gb(tmp_path, command, tables, options, message):
    flags = [f"--{key}={value}" for key, value in options.items()]
    given = [command, write_toml(tmp_path / "run.toml", tables), "-o", tmp_path / "out", *flags]
    began, cpu_s = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = hpcpta(*given, expect=2, preexec_fn=capped)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu_s
    print(f"\n{message}: {cpu_s:.1f} CPU-s, {time.monotonic() - began:.1f} s")
    [line] = done.stderr.splitlines()
    assert line.startswith("error: ") and message in line and not done.stdout


@pytest.mark.long
def test_an_allocation_that_fails_after_all_gets_a_message(tmp_path):
    """The matrix is within the cap, but not beside the libraries' own address space."""
    tables = small_run(red_noise=False, engine="dense", method="metropolis")
    tables["mock"]["toas"] = 4520
    done = hpcpta("run", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path, expect=2, preexec_fn=capped)
    assert "needs more memory than this rank may use" in done.stderr and "Traceback" not in done.stderr


def test_numbers_too_large_for_python_are_refused(tmp_path):
    (tmp_path / "run.toml").write_text(f"[sampler]\nchains = 1{'0' * 5000}")
    assert "thousands of digits" in refusal(api.check, tmp_path / "run.toml")
    assert "over 10^18 TOAs" in refusal(api.check, {"mock": {"cadence_days": 1e-320, "truth": TRUTH}, "model": {}})


@pytest.mark.parametrize(
    ("line", "top", "name"), [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")]
)
def test_a_limit_on_any_control_group_above_the_process_counts(tmp_path, line, top, name):
    (tmp_path / "cgroup").write_text(f"5:cpu:/other\n{line}/slurm/job/step\n")
    for group, limit in (("slurm", 9000), ("slurm/job", 4000), ("slurm/job/step", "max"), ("other", 1)):
        (tmp_path / top / group).mkdir(parents=True)
        (tmp_path / top / group / name).write_text(f"{limit}\n")
    assert list(cgroup_limits(tmp_path / "cgroup", tmp_path)) == [4000, 9000]


def test_the_manual_states_every_limit():
    rows = re.findall(r"(?m)^\| ([\d,]+) \| (.+?) \|", (ROOT / "docs/reference/run-file.md").read_text())
    assert {what: int(count.replace(",", "")) for count, what in rows} == LIMITS | {"shards": MOST_SHARDS}
