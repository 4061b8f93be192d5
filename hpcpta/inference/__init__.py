"""Statistics computed from a likelihood, from a pulsar's TOAs or from finished chains. Nothing here samples."""
