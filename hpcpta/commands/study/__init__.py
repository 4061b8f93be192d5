"""hpcpta study."""
