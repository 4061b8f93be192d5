"""A small job for each of the five long commands, and a way to compare two results of it."""

import hpcpta as api
from tests.helpers.field import save_feather, small_array
from tests.helpers.support import small_run, stored_draws

COMMANDS = ("run", "fit", "noise", "detect", "study")
OPTIONS = {"fit": {"starts": 3}, "detect": {"trials": 200}}


def tables_for(command, folder, **sampler):
    """Return the tables of a small job for this command. The data that `noise` needs are written in the folder."""
    tables = small_run(**{"burn_in": 40, "draws": 40, "target_ess": 1} | sampler)
    if command == "noise":
        files = [str(save_feather(folder / f"{each.name}.feather", each)) for each in small_array(count=3)]
        data = {"files": files, "accept": ["unconverged"]}  # The chains are far too short to converge.
        return {"data": data, "model": {"gw": {"frequencies": 3}}, "sampler": tables["sampler"]}
    return tables | ({"study": {"measure": "posterior", "realisations": 3}} if command == "study" else {})


def flags(command):
    """Return the command-line options that keep this command's job small."""
    return [f"--{key}={value}" for key, value in OPTIONS.get(command, {}).items()]


def call(command, tables, out, **options):
    """Run a long command through the Python interface, with the options that keep its job small."""
    return getattr(api, command)(tables, out, **OPTIONS.get(command, {}) | options)


def outcome(command, out):
    """Return the result that a command left in the folder `out`, in a form to compare bit for bit."""
    if command == "run":
        return {name: draws.tobytes() for name, draws in stored_draws(out).items()}
    return (out / {"detect": "detection.json", "study": "results.csv"}.get(command, f"{command}.json")).read_bytes()
