"""The targets of XLA's foreign function interface, of which only the latest have their code in memory.

XLA cannot forget a target, and does not say when its last caller has gone. So what it is given is a *gate*: a few
instructions that count the calls in progress, and pass them on to the code. The code behind an old gate is unloaded,
and only its object file, of a few kilobytes, is kept. If that gate is called again, it has the code loaded first.

So a target can be named before its code exists. LLVM works in a thread of its own, while JAX traces and XLA compiles.
"""

import ctypes
import threading
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import jax

from .machines import Loaded, check, object_file

# How many targets stay loaded. Loading one again takes about a millisecond.
KEPT = 16
# Gates are compiled in batches, each as large as all before it.
_FIRST_BATCH = 8

_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)


class _Gate(ctypes.Structure):
    """What a gate reads: the address of its code, which is null while it is closed, and its calls in progress."""

    _fields_ = (("code", ctypes.c_void_p), ("calls", ctypes.c_int64))


# What every gate does. A call is counted before it reads the address, so no code is unloaded under a call.
_ENTER = """define internal ptr @enter(ptr %frame, ptr %gate) noinline nounwind {{
entry:
%calls = getelementptr i8, ptr %gate, i64 {calls}
%before = atomicrmw add ptr %calls, i64 1 seq_cst
br label %look
look:
%code = load atomic ptr, ptr %gate seq_cst, align 8
%closed = icmp eq ptr %code, null
br i1 %closed, label %open, label %call
open:
call void inttoptr (i64 {reopen} to ptr)(ptr %gate)
br label %look
call:
%error = call ptr %code(ptr %frame)
%after = atomicrmw sub ptr %calls, i64 1 seq_cst
ret ptr %error
}}"""
_ONE_GATE = """define ptr @gate{number}(ptr %frame) nounwind {{
%error = tail call ptr @enter(ptr %frame, ptr inttoptr (i64 {gate} to ptr))
ret ptr %error
}}"""


@dataclass(eq=False)
class _Target:
    gate: _Gate
    packed: Future[bytes]  # the object file, compressed


_lock = threading.RLock()
_compiler = ThreadPoolExecutor(1, thread_name_prefix="rwjax-llvm")
_names: set[str] = set()
# Every target, by the address of its `_Gate`.
_targets: dict[int, _Target] = {}
# The code that is in memory, oldest first.
_loaded: dict[_Target, Loaded] = {}
# The code of all gates, and those without a target, each with the address that XLA is to call.
_batches: list[Loaded] = []
_spare: list[tuple[_Gate, int]] = []


def register(name: str, module: str) -> None:
    """Make the function `handler` of an LLVM module the CPU's target of this name, unless there is one."""
    with _lock:
        if name in _names:
            return
        check(module)
        gate, entrance = _spare_gate()
        _targets[ctypes.addressof(gate)] = _Target(gate, _compiler.submit(lambda: zlib.compress(object_file(module))))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_Handler(entrance)), platform="cpu")
        _names.add(name)


def finish_compiling() -> None:
    """Wait for the code of every target, which its first call would otherwise do."""
    _compiler.submit(lambda: None).result()


def _open(gate_address: int) -> None:
    target = _targets[gate_address]
    packed = target.packed.result()
    with _lock:
        if target not in _loaded:
            _unload_old()
        _loaded[target] = code = _loaded.pop(target, None) or Loaded(zlib.decompress(packed))
        target.gate.code = code.address("handler")


_reopen = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_open)


def _unload_old() -> None:
    """Close the old gates, and unload the code behind those that were closed last time and have no call left.

    The pause between the two lets every core see that a gate is closed.
    """
    for target in list(_loaded)[:-KEPT]:
        if target.gate.code:
            target.gate.code = None
        elif not target.gate.calls:
            _loaded.pop(target).unload()


def _spare_gate() -> tuple[_Gate, int]:
    if not _spare:
        gates = [_Gate() for _ in range(max(_FIRST_BATCH, len(_targets)))]
        enter = _ENTER.format(calls=_Gate.calls.offset, reopen=ctypes.cast(_reopen, ctypes.c_void_p).value)
        each = [_ONE_GATE.format(number=k, gate=ctypes.addressof(gate)) for k, gate in enumerate(gates)]
        _batches.append(batch := Loaded(object_file("\n".join([enter, *each]))))
        _spare.extend((gate, batch.address(f"gate{k}")) for k, gate in enumerate(gates))
    return _spare.pop()
