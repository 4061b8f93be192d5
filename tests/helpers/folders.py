"""Tools to see whether a folder's files have changed, and to damage one."""


def contents(folder):
    """Return the bytes and modification time of each file directly in the folder, by name."""
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir() if path.is_file()}


def flip_a_bit(path, at=0.5):
    """Flip one bit of a file, at the fraction `at` of its length."""
    content = bytearray(path.read_bytes())
    content[int(at * len(content))] ^= 1
    path.write_bytes(content)
