"""Lets `python -m hpcpta` stand for the `hpcpta` command."""

from hpcpta.cli import main

main()
