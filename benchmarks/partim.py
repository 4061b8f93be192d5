"""Loading PPTA DR3's par and tim files with each timing package, first with an empty cache and then from it.

Usage: python benchmarks/partim.py [tempo2] [pint]
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA

PPTA = DATA / "partim/ppta_dr3"
RUN_FILE = """
[data]
files = "{folder}/*.par"
noise = "{folder}/noise/*.json"
ephemeris = "DE440"
timing_package = "{package}"

[model.gw]
frequencies = 14
"""


def seconds(folder):
    """Of a whole command that reads every pulsar, and works out one likelihood."""
    command = [sys.executable, "-m", "hpcpta", "loglike", folder / "run.toml", folder / "points.json"]
    began = time.perf_counter()
    subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": str(folder)}, capture_output=True, check=True)
    return time.perf_counter() - began


for package in sys.argv[1:] or ["tempo2", "pint"]:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "run.toml").write_text(RUN_FILE.format(folder=PPTA, package=package))
        (folder / "points.json").write_text(json.dumps({"points": [{"gw_log10_A": -14, "gw_gamma": 4}]}))
        first, second = seconds(folder), seconds(folder)
    print(f"{package}: {first:.1f} s, and {second:.1f} s from the cache: {first / second:.0f} times as fast")
