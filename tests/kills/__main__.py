"""Kills the long commands at random times, and compares their results with those of uninterrupted ones.

A kill counts only if it ends a live job that has results still to write. Faulty folders are kept.
"""

import argparse
import os
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from pathlib import Path

import numpy as np

from hpcpta.cli.text import table
from tests.kills.cases import CASES
from tests.kills.folders import PHASES
from tests.kills.rounds import Rounds

COLUMNS = ("kills", *PHASES, "mpirun", "new ranks", "compared", "faults", "CPU s before", "CPU s")

parser = argparse.ArgumentParser(prog="python -m tests.kills", description=__doc__)
parser.add_argument("cases", nargs="*", help=f"the beginnings of their names: {', '.join(CASES)}. The default is all")
parser.add_argument("--kills", type=int, default=1000, help="over all cases. Those that are named get their shares")
parser.add_argument("--seed", type=int, default=1)
given = parser.parse_args()
if unknown := [each for each in given.cases if not any(name.startswith(each) for name in CASES)]:
    parser.error(f"there is no case {unknown[0]}. Choose from {', '.join(CASES)}.")

scratch, counts, faults = Path(tempfile.mkdtemp(prefix="kills-")), {}, []
for name in (name for name in CASES if name.startswith(tuple(given.cases) or "")):
    began = sum(os.times()[:4])
    rounds = Rounds(CASES[name], scratch / name, np.random.default_rng([given.seed, zlib.crc32(name.encode())]))
    prepared = sum(os.times()[:4])
    rounds.kill(given.kills * CASES[name].percent / 100)
    seconds = {"CPU s before": round(prepared - began), "CPU s": round(sum(os.times()[:4]) - began)}
    counts[name] = rounds.counts + Counter({"faults": len(rounds.faults), **seconds})
    faults += rounds.faults
    done = ", ".join(f"{key} {counts[name][key]}" for key in COLUMNS if counts[name][key])
    print(f"{name}: {done}.", *rounds.faults, sep="\n  ", flush=True)

counts["all"] = sum(counts.values(), Counter())
print(f"\n{table(['case', *COLUMNS], [[name, *(str(each[key]) for key in COLUMNS)] for name, each in counts.items()])}")
if faults:
    sys.exit(f"{len(faults)} fault(s). The folders are in {scratch}.")
shutil.rmtree(scratch)
print("Every result equals the uninterrupted one, bit for bit.")
