"""Proposal distributions and maps that several moves use. They know nothing of the likelihood of a proposal."""
