"""Checks on what `detect` returns and on what it leaves in its folder."""


def assert_agrees(factor, exact, most_error):
    """Assert that an estimated Bayes factor is reliable, has an error below `most_error`, and agrees with `exact`."""
    assert factor["reliable"]
    assert factor["error"] < most_error
    assert abs(factor["value"] - exact) < 3.5 * factor["error"] + 0.01


def contents(folder):
    """Return the bytes and modification time of each file in the folder and its subfolders, by path."""
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}
