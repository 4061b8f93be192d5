"""The tutorial, as written, in a shell. The copy in ../shared, of 60 of the 67 pulsars, stands in for its download."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import hpcpta
from tests.helpers.manual import blocks
from tests.helpers.support import ROOT, SHARED, needs_shared

pytestmark = needs_shared
PAGE = "docs/tutorial.md"
NOBODY = 65534
STAND_IN = """mkdir -p ng15/tutorials/data/hdf5
ln -s {0}/*.hdf5 ng15/tutorials/data/hdf5
ln -s {0}/*.json ng15/tutorials/data
"""


def script(install):
    steps = ["set -ex\n"]
    for lead, language, code in blocks(PAGE):
        if language == "toml":
            name = re.search(r"as `(\S+)`:\s*$", lead)[1]
            steps.append(f"cat > {name} <<'END'\n{code}END\n")
        elif language == "python":
            steps.append(f"python - <<'END'\n{code}END\n")
        elif "git clone" in code:
            steps.append(STAND_IN.format(shlex.quote(str((SHARED / "data/ng15").resolve()))))
        elif language == "sh" and (install or "pip install" not in code):
            steps.append(code)
    return "".join(steps)


def follow(folder, install, **options):
    done = subprocess.run(["bash", "-c", script(install)], cwd=folder, capture_output=True, text=True, **options)
    print(done.stdout, done.stderr)
    assert done.returncode == 0 and "Data: 9 pulsars, 138,559 TOAs" in done.stdout
    assert "not standard normal" not in (folder / "mock/report.html").read_text(encoding="utf-8")
    tables = [block.code for block in blocks(PAGE, "text") if block.code.startswith("parameter")]
    for name, table in zip(("mock", "nine"), tables, strict=True):
        result = hpcpta.load(folder / name)
        assert result.converged and "What to cite" in (folder / name / "report.html").read_text(encoding="utf-8")
        for parameter, *_, median, _, _, _ in map(str.split, table.splitlines()[2:4]):
            found = result.parameters[parameter]  # another processor has other draws: this is five of their errors
            assert found["median"] == pytest.approx(float(median), abs=0.45 * found["sd"])

    assert "J0613-0200 are not standard normal" in (folder / "nine/report.html").read_text(encoding="utf-8")
    assert json.loads((folder / "mock/detection.json").read_text())["ln_bayes_factor"]["value"] > 5
    assert json.loads((folder / "all/record.json").read_text())["starts"][0]["ranks"] == 2
    result = hpcpta.load(folder / "all")
    assert result.converged and result.summary["pulsars"] == 60
    # A separate sampler's medians for these 60 pulsars.
    assert result.parameters["gw_log10_A"]["median"] == pytest.approx(-13.88, abs=0.05)
    assert result.parameters["gw_gamma"]["median"] == pytest.approx(2.76, abs=0.15)


def test_it_runs_as_written(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    follow(tmp_path, install=False, env=os.environ | {"PATH": path})


@pytest.fixture
def home():
    """Not under pytest's own folder, which other users cannot enter."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout_and_without_root(home, kind):
    """What is installed is the last commit. Under root, the system's Python must have venv."""
    source, work = home / "source", home / "work"
    subprocess.run(["git", "clone", "--quiet", ROOT, source], check=True)
    where = f"git+{source.as_uri()}"
    if kind == "wheel":
        subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", home, source], check=True)
        [where] = home.glob("hpcpta-*.whl")
        shutil.rmtree(source)
    work.mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "OMPI", "XDG"))}
    environment |= {"HOME": str(home), "HPCPTA": str(where)}
    user = {}
    if os.geteuid() == 0:
        subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", home], check=True)
        environment["PATH"], user = os.defpath, {"user": NOBODY, "group": NOBODY, "extra_groups": []}
    follow(work, install=True, env=environment, **user)

    assert (work / "all/report.html").stat().st_uid != 0 and list(work.glob("venv/lib/*/site-packages/hpcpta/**/*.nbc"))
