"""hpcpta detect."""
