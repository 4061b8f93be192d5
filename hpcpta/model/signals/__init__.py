"""The signals of a model, and the tables of a run file that ask for them.

`signal.py` says what a signal is, `kind.py` how a table becomes signals, and `registry.py` lists the files that define
tables. docs/developing.md shows how to add one.
"""
