"""LLVM's optimiser and its back ends for this CPU and for NVIDIA's GPUs, through llvmlite."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from llvmlite.binding import ModuleRef, TargetMachine

# The oldest GPU that JAX supports. A driver compiles such PTX for any later one.
_OLDEST_GPU = "sm_52"


@functools.cache
def has_llvm() -> bool:
    """Whether llvmlite is installed. It has no wheel for some platforms."""
    try:
        import llvmlite.binding  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


@contextlib.contextmanager
def _optimised(text: str, machine: "TargetMachine", vectorises: bool) -> Iterator["ModuleRef"]:
    """A module's text, parsed, checked and optimised for a machine. It is freed afterwards.

    With `vectorises`, LLVM may use the instructions that work on several numbers at once.
    """
    import llvmlite.binding as llvm

    # LLVM's global context would keep every module's constants for good.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = False
        if not vectorises:
            tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(machine, tuning)
        passes = builder.getModulePassManager()
        passes.run(module, builder)
        # llvmlite never frees these 100 kB, because the wrong one of two base classes disposes of them.
        with contextlib.suppress(AttributeError):
            llvm.NewPassManager._dispose(passes)
            passes.detach()
        yield module


def this_machine() -> "TargetMachine":
    """LLVM's description of this CPU, with all the instructions that it has."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell.
        features = ""
    triple = llvm.get_process_triple()
    if "windows" in triple:
        # LLVM's JIT aborts the process at Windows's own format of object files. The calling convention stays.
        triple += "-elf"
    # "pic" code runs at any address, and "small" takes it to lie near its tables. `opt=2` is a compiler's -O2.
    return llvm.Target.from_triple(triple).create_target_machine(
        llvm.get_host_cpu_name(), features, opt=2, reloc="pic", codemodel="small", jit=True
    )


def check(text: str) -> None:
    """Raise a RuntimeError unless LLVM accepts a module. This takes a hundredth of the time that compiling it does."""
    import llvmlite.binding as llvm

    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()


def object_file(text: str) -> bytes:
    """A module's code for this CPU."""
    machine = this_machine()
    with _optimised(text, machine, True) as module:
        return bytes(machine.emit_object(module))


class Loaded:
    """An object file in memory, where its functions can be called for as long as this is kept."""

    def __init__(self, content: bytes) -> None:
        import llvmlite.binding as llvm

        machine, empty = this_machine(), llvm.parse_assembly("")
        empty.triple = machine.triple
        # The small code model needs code and tables close together, as llvmlite's memory manager keeps them.
        self._engine = llvm.create_mcjit_compiler(empty, machine, use_lmm=True)
        # LLVM does not copy the bytes.
        self._content = content
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        if not (address := self._engine.get_function_address(function)):
            raise RuntimeError(f"LLVM did not load the function {function}.")
        return int(address)

    def unload(self) -> None:
        self._engine.close()


def ptx(text: str, oldest_gpu: str | None = None) -> str:
    """A module as NVIDIA's portable assembly. It may need a later GPU than JAX does."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(oldest_gpu or _OLDEST_GPU, codemodel="small")
    with _optimised(text, machine, False) as module:
        return str(machine.emit_assembly(module))
