"""The commands, which are the Python API: one file or folder for each. None imports another."""
