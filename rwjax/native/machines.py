"""LLVM's optimiser and its back ends for this CPU and for NVIDIA's GPUs, through llvmlite."""

import functools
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


def _optimised(text: str, machine: "TargetMachine", vectorises: bool) -> "ModuleRef":
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False
    if not vectorises:
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


def loaded(text: str, function: str) -> tuple[object, int]:
    """A module's code for this CPU, which must be kept while it is in use, and the address of one of its functions."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell.
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(
        llvm.get_host_cpu_name(), features, opt=2, reloc="pic", codemodel="small", jit=True
    )
    # The small code model needs code and tables close together, as llvmlite's memory manager keeps them.
    engine = llvm.create_mcjit_compiler(_optimised(text, machine, True), machine, use_lmm=True)
    engine.finalize_object()
    return engine, engine.get_function_address(function)


def ptx(text: str) -> str:
    """A module as NVIDIA's portable assembly."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_OLDEST_GPU, codemodel="small")
    return str(machine.emit_assembly(_optimised(text, machine, False)))
