"""Calibrates each sampler on 1,000 arrays: python jobs/calibration/check.py OUT [SAMPLER ...]

It resumes, and works under mpirun. It ends with status 1 after an alarm. Remove OUT once a sampler has changed.

These rules are committed before a study runs, and so is its file:
- The size is 1,000 arrays unless the file says fewer, and is never raised.
- The threshold is that of `are_uniform`. It calls a right sampler wrong in at most 1 study of 100.
- The seeds are 9100, 9200 and so on. A sampler that changes gets one that has not been used.
- A pilot takes a seed below 1000, and may look only at cost and effective samples.
- After an alarm, look for the fault. Then commit the file with its seed raised by 1, run it once, and report both.
"""

import sys
from pathlib import Path

import hpcpta
from hpcpta.analysis.run_file import read_tables
from hpcpta.cli.text import failures_text, tally_text
from hpcpta.cli.watching import watching
from hpcpta.inference.calibration import are_uniform, p_values
from hpcpta.parallel.launch import launched_as_root
from hpcpta.store.study_table import read_results

STUDIES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def passes(study_file: Path, out: Path) -> bool:
    folder = out / f"{study_file.stem}-{read_tables(study_file)[0]['mock']['seed']}"
    with watching():
        tally = hpcpta.study(study_file, folder)
    if launched_as_root():
        print(f"{study_file.stem}: {tally_text(tally)}{failures_text(tally)}\n", flush=True)
    if tally.stopped_by:
        sys.exit(75)
    return tally.finished and are_uniform(p_values(read_results(folder / "results.csv")))


if __name__ == "__main__":
    names = sys.argv[2:] or list(STUDIES)
    if len(sys.argv) < 2 or not set(names) <= set(STUDIES):
        print(f"Give an output folder, and any of: {', '.join(STUDIES)}.", file=sys.stderr)
        sys.exit(2)
    verdicts = [passes(STUDIES[name], Path(sys.argv[1])) for name in names]
    sys.exit(not all(verdicts))
