"""From a run file to a posterior: its schema, loading, the choice of engine, memory and cost. It writes nothing."""
