"""Processes of any processor or version may share the folder of compiled kernels."""

import multiprocessing
import os
import shutil
import subprocess
import sys

import numba
import pytest

from hpcpta.linalg.compiled import compiled
from hpcpta.linalg.kernel_cache import compile_once
from tests.helpers.support import ROOT, needs_mounts

PROCESSORS = {2: "+sse2", 4: "+avx,+avx2,+fma"}  # by lanes


def doubled(number):
    return 2 * number


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def hits(*numbers):
    """As a new process would meet the cache."""
    kernel = compiled(doubled)
    assert [repr(kernel(number)) for number in numbers] == [repr(2 * number) for number in numbers]
    return kernel.stats.cache_hits.total()


def test_each_signature_has_a_file_that_no_other_writer_touches(home):
    assert hits(3) == 0
    [first] = home.rglob("*.nbc")
    content = first.read_bytes()
    shutil.rmtree(home)  # so the second writer knows nothing of the first, as if they had begun together
    assert hits(1.25) == 0
    first.write_bytes(content)
    assert hits(3, 1.25) == 2


def test_work_that_only_compiles_is_done_once_for_each_kind_and_cache(home):
    done = []
    for kind in ("a", "a", "b", "a"):
        compile_once(lambda kind=kind: done.append(kind), __name__, kind)
    assert done == ["a", "b"]
    shutil.rmtree(home)
    compile_once(lambda: done.append("again"), __name__, "a")
    assert done[-1] == "again"


def test_a_damaged_kernel_is_compiled_again(home):
    hits(3)
    [path] = home.rglob("*.nbc")
    os.truncate(path, path.stat().st_size // 2)
    assert (hits(3), hits(3)) == (0, 1)


def test_a_folder_that_cannot_be_written_costs_only_time(home):
    home.touch()
    assert (hits(3), hits(3)) == (0, 0)


def copy_some_lanes(lanes, folder, barrier, plain):
    import numpy as np

    from hpcpta.linalg import batched

    os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(folder)
    kernel = numba.njit(batched.copy_lanes.py_func, cache=True) if plain else batched.copy_lanes
    if barrier:  # a local disk is too quick for two writers to meet, so each file waits for the other's
        sys.addaudithook(lambda name, given: name == "os.rename" and str(folder) in str(given[1]) and barrier.wait(600))
    # The spare room keeps the code of wider registers within the arrays.
    source, target = (np.arange(sign, 999.0 * sign, sign)[: 32 * lanes].reshape(2, 4, 4, lanes) for sign in (1, -1))
    chosen = (np.arange(99) % 3 == 0)[: 2 * lanes]
    expected = np.where(chosen.reshape(2, 1, 1, lanes) & np.tri(4, dtype=bool)[:, :, None], source, target)
    kernel(source, chosen, target)
    assert lanes == batched.LANES and (target == expected).all()
    assert barrier or plain or kernel.stats.cache_hits.total() == 1


def node(lanes, folder, barrier, starts, plain, failures):
    """Each start is a process of its own. Forking it spares the imports."""
    from hpcpta.linalg import batched  # noqa: F401

    numba.njit(lambda: 0)()
    for start in range(starts):
        for meeting in (barrier, None):  # one that writes the cache, and one that reads it
            barrier.wait(600)
            arguments = lanes, folder / str(start), meeting, plain
            process = multiprocessing.get_context("fork").Process(target=copy_some_lanes, args=arguments)
            process.start()
            process.join()
            with failures.get_lock():
                failures.value += process.exitcode != 0


def wrong_answers(folder, starts, plain=False):
    """With `plain`, of numba's own cache."""
    context = multiprocessing.get_context("spawn")
    barrier, failures, nodes = context.Barrier(2), context.Value("i", 0), []
    for lanes, features in PROCESSORS.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NUMBA_CPU_NAME", "x86-64")
            patch.setenv("NUMBA_CPU_FEATURES", features)
            nodes.append(context.Process(target=node, args=(lanes, folder, barrier, starts, plain, failures)))
            nodes[-1].start()
    for each in nodes:
        each.join()
    assert [each.exitcode for each in nodes] == [0, 0]
    return failures.value


@pytest.mark.long
def test_two_kinds_of_processor_that_start_together_get_their_own_code(tmp_path):
    assert wrong_answers(tmp_path, starts=50) == 0


HITS = """
import numpy as np
from hpcpta.linalg.batched import LANES, copy_lanes
target = np.zeros((1, 4, 4, LANES))
copy_lanes(np.ones_like(target), np.ones(LANES, bool), target)
assert target.sum() == 10 * LANES
print(copy_lanes.stats.cache_hits.total())
"""


def installed(folder):
    shutil.copytree(ROOT / "hpcpta", folder / "hpcpta", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def hits_of(site, *prefix, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | variables
    return int(subprocess.check_output([*prefix, sys.executable, "-c", HITS], cwd=site, env=environment))


@pytest.mark.long
def test_two_versions_keep_their_own_kernels(tmp_path):
    old, new = installed(tmp_path / "old"), installed(tmp_path / "new")
    with (new / "hpcpta/linalg/panels.py").open("a") as file:
        file.write("# changed\n")
    assert [hits_of(site, NUMBA_CACHE_DIR=str(tmp_path)) for site in (old, new, old, new)] == [0, 0, 1, 1]


@pytest.mark.long
@needs_mounts
def test_a_read_only_installation_uses_its_owners_kernels_and_then_the_users(tmp_path):
    site, own = installed(tmp_path / "site"), {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    read_only = "unshare", "-m", "sh", "-c", 'mount --bind -o ro "$0" "$0" && cd "$0" && exec "$@"', site
    assert [hits_of(site, **own), hits_of(site, *read_only, **own)] == [0, 1]
    assert not (tmp_path / "cache").exists()
    own |= {"NUMBA_CPU_NAME": "generic"}
    assert [hits_of(site, *read_only, **own) for _ in range(2)] == [0, 1]
