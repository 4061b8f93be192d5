"""Repeats a collaboration's published analysis: python jobs/published/reproduce.py ARRAY DATA OUT

ARRAY is nanograv, ppta or epta. It prints our figures beside the published ones, and goes on where an earlier call
stopped. It may be started under mpirun.
"""

import logging
import sys
import time
from pathlib import Path

import epta
import nanograv
import ppta
from comparison import StoppedError

import hpcpta
from hpcpta.parallel.launch import launched_as_root

ARRAYS = {"nanograv": nanograv, "ppta": ppta, "epta": epta}


def main(array: str, data: Path, out: Path) -> int:
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    logging.getLogger("hpcpta").setLevel(logging.INFO)
    try:
        rows = [("Figure", "hpcpta", "Published"), ("---",) * 3, *ARRAYS[array].figures(data, out)]
    except hpcpta.InputError as error:
        print(f"error: {error}" * launched_as_root(), file=sys.stderr)
        return 2
    except StoppedError:
        return 75
    if launched_as_root():
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)
        (out / "comparison.md").write_text(table)
        print(f"\n{table}\nThe report is {out / 'report.html'}. Rank 0 took {time.process_time():.0f} CPU-seconds.")
    return 0


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ARRAYS:
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])))
