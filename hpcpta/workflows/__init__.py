"""The run file, and the commands that join the parts."""
