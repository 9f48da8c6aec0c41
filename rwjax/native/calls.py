"""Running a function as native code on a CPU, called from inside `jit` through XLA's foreign function interface.

The translated `Program` takes scalars (`Value`) and flat arrays (`Buffer`). Its `Signature` sorts those into the
`inputs` that the native function only reads, which include constant tables, and the `outputs` that it writes.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp

from .jax_internals import Traced
from .llvm import Signature, module_of, signature_of
from .program import Buffer, Unsupported, Value, faults_as_unsupported
from .targets import register
from .translate import Program, translate

State = TypeVar("State")

# Byte offsets into the structures of XLA's stable C interface, xla/ffi/api/c_api.h.
OFFSETS = {
    "XLA_FFI_CallFrame.extension_start": 8,
    "XLA_FFI_CallFrame.args.args": 72,
    "XLA_FFI_CallFrame.rets.rets": 112,
    "XLA_FFI_Buffer.data": 24,
    "XLA_FFI_Metadata_Extension.extension_base.type": 8,
    "XLA_FFI_Metadata_Extension.metadata": 24,
    "XLA_FFI_Metadata.api_version.major_version": 24,
    "XLA_FFI_Metadata.api_version.minor_version": 28,
    "XLA_FFI_Metadata.traits": 32,
}
ASKS_FOR_METADATA = 1
# The major version of that interface, within which its structures only grow, and the first minor one with these.
MAJOR_VERSION, _FIRST_MINOR_VERSION = 0, 1

# Whether a native function is being traced. Any that it calls become part of it.
_inside = jax.make_user_context(False)


@dataclass(frozen=True, eq=False)
class Call:
    """Its operands are the signature's inputs, and then the arrays whose memory the outputs in `aliases` take over."""

    program: Program
    signature: Signature
    shapes: list[jax.ShapeDtypeStruct]  # of the outputs
    aliases: dict[int, int]


def natively(function: Callable[[State], State], state: State) -> State:
    """`function(state)` as one native function, which changes the state's arrays in place.

    It may close over traced values, and use 64-bit types whatever JAX's setting is. Raises `Unsupported`.
    """

    def run(call: Call, *operands: jax.Array) -> Sequence[jax.Array]:
        with faults_as_unsupported():
            name = cpu_target(module_of(call.program), call.signature, "run")
        return jax.ffi.ffi_call(name, call.shapes, input_output_aliases=call.aliases, vmap_method="sequential")(
            *operands
        )

    return called(function, state, run, guesses=True)


def called(
    function: Callable[[State], State], state: State, run: Callable[..., Sequence[jax.Array]], guesses: bool
) -> State:
    """`function(state)`, whose program is run by `run(call, *operands)`.

    The operands are what the program only reads, and then the arrays that it changes, whose memory their results take
    over. Within another such function it is only traced, and so becomes part of that. With `guesses`, the program takes
    indices to be in range until one is not, which is quicker on a CPU.
    """
    if _inside.value:
        return function(state)
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(state)]
    with jax.enable_x64(True), _inside(True):
        # It has the jaxpr (`closed`) and the traced values that the function closed over (`captured`).
        traced = Traced.of(function, jax.tree.unflatten(jax.tree.structure(state), leaves))
        program = translate(traced.closed, len(leaves), guesses)
    # `given` has the JAX array for each argument of the program, and after the call for each output too.
    signature, given = signature_of(program), dict(zip(program.arguments, leaves + traced.captured, strict=True))
    inputs, outputs, _ = signature
    changed = [k for k, item in enumerate(outputs) if item in given]
    operands = [given[item] if item in given else _bytes_of(item) for item in inputs]
    aliases = {len(operands) + j: k for j, k in enumerate(changed)}
    if outputs:
        call = Call(program, signature, [_shape(item, given.get(item)) for item in outputs], aliases)
        given |= zip(outputs, run(call, *operands, *(given[outputs[k]] for k in changed)), strict=True)
    return traced.result([given[item] for item in program.results])


def _bytes_of(table: Value | Buffer) -> jax.Array:
    """As bytes, which JAX passes on unchanged whether or not it has 64-bit types."""
    assert isinstance(table, Buffer) and table.table is not None
    return jnp.asarray(table.table.view("u1"))


def _shape(item: Value | Buffer, given: jax.Array | None) -> jax.ShapeDtypeStruct:
    if given is not None or isinstance(item, Value):
        return jax.ShapeDtypeStruct(() if given is None else given.shape, item.dtype)
    return jax.ShapeDtypeStruct((item.size * item.dtype.itemsize,), "u1")


def interface_version() -> tuple[int, int]:
    """The version of the installed jaxlib's interface, from its header. XLA accepts an older one only for a year."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text(encoding="utf-8")
    except OSError:
        header = ""
    numbers = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR)\s+(\d+)", header))
    major, minor = int(numbers.get("MAJOR", MAJOR_VERSION)), int(numbers.get("MINOR", _FIRST_MINOR_VERSION))
    if major != MAJOR_VERSION:  # The offsets may have moved, and a wrong one would crash the process.
        raise Unsupported(f"version {major}.{minor} of XLA's foreign function interface")
    return major, minor


def _handler(signature: Signature, entry: str) -> str:
    """The LLVM text of the function that XLA calls, with a pointer to its call frame.

    If the frame's extension asks for metadata, the function fills in its version and no traits. Otherwise it takes the
    address of each argument's and result's data from the frame, and calls `entry` with them. Returning null means
    success.
    """

    def field(name: str, base: str, offset: int) -> str:
        return f"%{name}.at = getelementptr i8, ptr %{base}, i64 {offset}"

    def pointer(name: str, base: str, offset: int) -> str:
        return f"{field(name, base, offset)}\n%{name} = load ptr, ptr %{name}.at"

    # `field` writes the address of a structure's member, and `pointer` also loads the pointer that lies there.
    extension, arguments, results, data, kind, metadata, major, minor, traits = OFFSETS.values()
    answers = (*interface_version(), 0)
    buffers = [("args", k) for k in range(len(signature.inputs))] + [("rets", k) for k in range(len(signature.outputs))]
    lines = [
        "define ptr @handler(ptr %frame) nounwind {",
        pointer("extension", "frame", extension),
        "%plain = icmp eq ptr %extension, null\nbr i1 %plain, label %execute, label %extended\nextended:",
        field("kind", "extension", kind),
        f"%kind = load i32, ptr %kind.at\n%asks = icmp eq i32 %kind, {ASKS_FOR_METADATA}",
        "br i1 %asks, label %describe, label %execute\ndescribe:",
        pointer("metadata", "extension", metadata),
        *(
            f"{field(name, 'metadata', offset)}\nstore i32 {value}, ptr %{name}.at"
            for name, offset, value in zip(("major", "minor", "traits"), (major, minor, traits), answers, strict=True)
        ),
        "ret ptr null\nexecute:",
        pointer("args", "frame", arguments),
        pointer("rets", "frame", results),
        *(f"{pointer(f'{g}{k}', g, 8 * k)}\n{pointer(f'{g}{k}.data', f'{g}{k}', data)}" for g, k in buffers),
        f"call void @{entry}({', '.join(f'ptr %{group}{k}.data' for group, k in buffers)})",
        "ret ptr null\n}",
    ]
    return "\n".join(lines)


def cpu_target(module: str, signature: Signature, entry: str) -> str:
    """Compile and register a module. Its name is a digest, so that JAX's compilation cache stays right."""
    text = f"{module}\n{_handler(signature, entry)}"
    name = f"rwjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    register(name, text)
    return name
