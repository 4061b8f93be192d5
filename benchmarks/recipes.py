"""Each recipe of docs/models.md, as it stands there, in both codes: python benchmarks/recipes.py PEERS_PYTHON

The array has three of NANOGrav's pulsars and two of EPTA's. Those two are given ECORRs, which model_2a passes over.
enterprise adds 1e-5 to a monopole's diagonal, so that recipe is compared both without that and with it.
"""

import common  # isort: skip

import contextlib
import json
import re
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

PULSARS = ["ng15/B1953+29.hdf5", "ng15/J1453+1902.hdf5", "ng15/J2322+2057.hdf5"]
PULSARS += ["epta_dr2/J1909-3744.feather", "epta_dr2/J1744-1134.feather"]
RED_COUNTS = [12, None, 20, 15, 8]
OUR_NAMES = {"gw_log10_fbend": "gw_lf0"}
TOLERANCE = 1e-3  # in ln L and in ln prior


def sections():
    """Yield each heading of the page's recipes, with its Python and its TOML."""
    _, page = (common.ROOT / "docs/models.md").read_text(encoding="utf-8").split("\n## Coming from enterprise\n")
    for heading, text in re.findall(r"^##+ (.*?)\n(.*?)(?=^##|\Z)", page, re.DOTALL | re.MULTILINE):
        yield heading, *("\n".join(re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL)) for kind in ("python", "toml"))


def in_enterprise():
    from enterprise.pulsar import FeatherPulsar
    from enterprise_extensions import model_orfs

    psrs = [FeatherPulsar.read_feather(path) for path in sorted(Path("pulsars").glob("*.feather"))]
    noise = {
        key: value for psr in psrs for key, value in psr.noisedict.items() if key.endswith(("efac", "equad", "ecorr"))
    }
    for psr, count in zip(psrs, RED_COUNTS, strict=True):
        noise = {f"{psr.name}_{backend}_log10_ecorr": -6.3 for backend in psr.backend_flags} | noise
        noise[f"{psr.name}_red_components"] = count
    Path("whole.json").write_text(json.dumps(noise))
    script, found = {"psrs": psrs, "noise": noise}, {}

    def values_of(python):
        exec(python, script)
        if not (pta := script.pop("pta", None)):
            return None
        points = common.points_of([OUR_NAMES.get(name, name) for name in pta.param_names])
        vectors = [np.array([*point.values()]) for point in points]
        return [*points[0]], [[float(pta.get_lnlikelihood(x)), float(pta.get_lnprior(x))] for x in vectors]

    for heading, python, _ in sections():
        found[heading] = values_of(python)
        if "monopole" in python:
            found["padded"] = found[heading]
            with patch.object(model_orfs, "monopole_orf", partial(model_orfs.monopole_orf, diag=1 - 1e-5)):
                found[heading] = values_of(python)
    print(json.dumps(found))


def gaps(tables, names, theirs):
    """The range of ln L over the points, the range of the two codes' difference, and the largest gap in ln prior."""
    import hpcpta

    posterior = hpcpta.Posterior(tables)
    assert sorted(posterior.names) == sorted(names), set(posterior.names) ^ set(names)
    vectors = [[*point.values()] for point in common.points_of(posterior.names)]
    ours = np.array([[posterior.log_likelihood(x), posterior.log_prior(x)] for x in vectors])
    lnl, prior = (ours - theirs).T
    return float(np.ptp(ours[:, 0])), float(np.ptp(lnl)), float(abs(prior).max())


def compare(python):
    import hpcpta

    script, python, worst = Path(__file__).absolute(), Path(python).absolute(), 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        files = [path for name in PULSARS for path in common.files(name)]
        noise = json.loads((common.DATA / "ng15/15yr_wn_dict.json").read_text())
        noise = {key: value for key, value in noise.items() if f"ng15/{key.split('_')[0]}.hdf5" in PULSARS}
        hpcpta.convert({"data": {"files": files, "noise": noise}}, "pulsars")
        theirs = common.measure(script, "--enterprise", python=python)
        data, *recipes = ((heading, tomllib.loads(toml)) for heading, _, toml in sections() if toml)
        common.header("recipe", "range of ln L", "gap in ln L", "gap in ln prior")
        for heading, tables in recipes:
            common.row(heading, *(found := gaps(data[1] | tables, *theirs[heading])))
            worst = np.max([worst, *found[1:]])
            if "common" in tables["model"]:
                common.row("The same, with enterprise's 1e-5", *gaps(data[1] | tables, *theirs["padded"]))
        heading, tables = recipes[0]
        whole = {"data": data[1]["data"] | {"noise": "whole.json"}}
        common.row("The first, with every ECORR of the dictionary", *gaps(whole | tables, *theirs[heading]))
    if not worst < TOLERANCE:
        sys.exit(f"A recipe is off by {worst:.2g}.")


if __name__ == "__main__":
    in_enterprise() if sys.argv[1] == "--enterprise" else compare(sys.argv[1])
