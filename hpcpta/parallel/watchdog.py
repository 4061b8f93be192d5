"""Ends the process soon after a signal, where the work cannot stop: in LAPACK, in PETSc, or in the compiler.

That is safe, since every file is written to outlast a kill. Those libraries hold the GIL, so that neither a Python
signal handler nor a Python thread would run. The watchdog is therefore a thread of machine code. The standard library's
faulthandler has such a thread, but only Python can start its timer, and it cannot choose the exit status.
"""

import ctypes
import os
import signal
import threading

STOPPED_EARLY = 75  # the exit status
TICK_S = 0.1  # the resolution of the countdown

# LLVM IR: wait for a byte from the signal handler. Then count `ticks` down, write the message, and exit.
_CODE = f"""
declare i64 @read(i32, i8*, i64)
declare i64 @write(i32, i8*, i64)
declare i32 @usleep(i32)
declare void @_exit(i32)

@ticks = global i32 0

define void @watch(i32 %signals, i8* %words, i64 %length) {{
  %byte = alloca i8
  br label %wait
wait:
  %got = call i64 @read(i32 %signals, i8* %byte, i64 1)
  %signalled = icmp eq i64 %got, 1
  br i1 %signalled, label %count, label %wait
count:
  call i32 @usleep(i32 {round(1e6 * TICK_S)})
  %before = atomicrmw sub i32* @ticks, i32 1 seq_cst
  %patient = icmp sgt i32 %before, 1
  br i1 %patient, label %count, label %end
end:
  call i64 @write(i32 1, i8* %words, i64 %length)
  call void @_exit(i32 {STOPPED_EARLY})
  unreachable
}}
"""


def signal_pipe() -> int:
    """Return the reading end of a pipe that gets a byte for each signal with a Python handler, from now on."""
    reading_end, writing_end = os.pipe()
    os.set_blocking(writing_end, False)
    signal.set_wakeup_fd(writing_end, warn_on_full_buffer=False)
    return reading_end


class Watchdog:
    """A thread that writes `exit_message` and ends the process, `grace_s` after a byte arrives on `pipe`."""

    def __init__(self, pipe: int, grace_s: float, exit_message: bytes) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(_CODE), machine)
        engine.finalize_object()
        self._ticks = ctypes.c_int32.from_address(engine.get_global_value_address("ticks"))
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_char_p, ctypes.c_int64)
        watch = prototype(engine.get_function_address("watch"))
        engine.detach()  # the code is never freed
        self.allow(grace_s)
        threading.Thread(target=watch, args=(pipe, exit_message, len(exit_message)), daemon=True).start()

    def allow(self, seconds: float) -> None:
        """Set how long the process may live after a signal. If one has already come, the time counts from now."""
        self._ticks.value = round(seconds / TICK_S)
