"""Any long job: dealing it to ranks, checkpoints, signals, progress and provenance. It knows no command."""
