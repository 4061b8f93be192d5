"""Ends the process soon after a signal, where the work cannot stop: in LAPACK, in PETSc, or in the compiler.

That is safe, since every file is written to outlast a kill. Those libraries keep Python's lock, so that neither a
signal handler nor a thread of Python's would run. The watchdog is therefore a thread of machine code.
"""

import ctypes
import os
import signal
import threading

STOPPED_EARLY = 75  # the exit status
TICK_S = 0.1

# Wait for a byte from the signal handler. Then count `ticks` down, say the last words, and exit.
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
    """From now on, each signal that has a handler of Python's can be read from it."""
    signals, handlers_end = os.pipe()
    os.set_blocking(handlers_end, False)
    signal.set_wakeup_fd(handlers_end, warn_on_full_buffer=False)
    return signals


class Watchdog:
    def __init__(self, signals: int, grace_s: float, last_words: bytes) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(_CODE), machine)
        engine.finalize_object()
        self._ticks = ctypes.c_int32.from_address(engine.get_global_value_address("ticks"))
        kind = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_char_p, ctypes.c_int64)
        watch = kind(engine.get_function_address("watch"))
        engine.detach()  # the code is never freed
        self.allow(grace_s)
        threading.Thread(target=watch, args=(signals, last_words, len(last_words)), daemon=True).start()

    def allow(self, seconds: float) -> None:
        """From the signal, or from now if it has come."""
        self._ticks.value = round(seconds / TICK_S)
