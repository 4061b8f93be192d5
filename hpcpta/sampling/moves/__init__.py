"""The moves of which samplers are made: one file for each. `move.py` has the protocol that they follow."""
