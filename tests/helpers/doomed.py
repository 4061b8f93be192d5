"""The command line, killed outright at a chosen moment."""

# The real command, whose root rank is killed at the n-th call of a kind. Counting calls, and not seconds, puts the
# kill in the work and not in the start-up, on a machine of any speed.
DOOMED = """
import os, signal, sys
from hpcpta.cli import main
from hpcpta.sampling.chain import Chain

kind, calls = sys.argv.pop(), int(sys.argv.pop())
owner, name = {"step": (Chain, "accepts"), "sync": (os, "fsync"), "rename": (os, "replace")}[kind]
real = getattr(owner, name)

def counting(*arguments):
    global calls
    if (calls := calls - 1) == 0:
        if kind == "sync" and os.path.isfile(f"/proc/self/fd/{arguments[0]}"):
            if os.readlink(f"/proc/self/fd/{arguments[0]}").endswith(".partial"):
                os.ftruncate(arguments[0], os.fstat(arguments[0]).st_size // 2)  # the write had come only half way
        os.kill(os.getpid(), signal.SIGKILL)
    return real(*arguments)

if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
    setattr(owner, name, counting)
main()
"""
