"""Running a function as a GPU kernel, with a thread for each row of a `vmap`.

One LLVM module holds a thread's work. On an NVIDIA GPU it is launched as PTX, and on a CPU a loop takes the place of
the threads.

PTX is NVIDIA's portable assembly. A `Call` has the translated `program`, whose `signature` lists the scalars and flat
arrays (`Buffer`) that it only reads, and those that it writes. `aliases` maps an operand's position to that of the
output which takes over its memory, and `shapes` are those of one row's outputs.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .calls import Call, called, cpu_target
from .jax_internals import ClosedJaxpr, Jaxpr, Primitive, ShapedArray, compile_as, map_by, opened
from .llvm import module_of
from .machines import ptx
from .program import Buffer, Loop, Store, Value, counters, walk
from .subnormals import flush_everywhere
from .translate import Program

State = TypeVar("State")

# XLA's launcher of PTX. It passes a pointer to each operand, and then to each result.
PTX_TARGET = "__gpu$xla.gpu.ptx"
# A block is one warp, so that a few thousand threads spread over all of a GPU's cores.
_BLOCK = 32
# Up to this size, neighbouring threads often want the same entry of an array, however they choose it.
_TINY_BYTES = 64

_in_threads = Primitive("in_threads")
_in_threads.multiple_results = True


def in_threads(function: Callable[[State], State], state: State) -> State:
    """As `natively`. Under `vmap` it remains one call."""

    def run(call: Call, *operands: Array) -> Sequence[Array]:
        flush_everywhere(call.program.block)
        return Launch(call).run(operands)

    return called(function, state, run, guesses=False)


def launches_in(jaxpr: Jaxpr) -> Iterator["Launch"]:
    """The kernels that a traced function launches."""
    for eqn in jaxpr.eqns:
        if eqn.primitive is _in_threads:
            yield eqn.params["launch"]
        for inner in jax.tree.leaves(list(eqn.params.values())):
            if isinstance(inner, (ClosedJaxpr, Jaxpr)):
                yield from launches_in(opened(inner)[0])


def read_in_step(program: Program) -> set[Buffer]:
    """The buffers in which neighbouring threads tend to want the same entry at the same time.

    Those are interleaved, entry by entry. Any other is kept whole, so that a thread's nearby entries share a fetch.
    """
    statements = list(walk(program.statements))
    # A value is regular if it follows from constants and loop counters alone, and so is alike in every thread.
    regular = {value for loop in statements if isinstance(loop, Loop) for value in counters(loop)}
    used, scattered = set[Buffer](), set[Buffer]()
    for statement in statements:
        if isinstance(statement, Store | Value):
            places = (statement.place,) if isinstance(statement, Store) else statement.args
            in_step = all(place.number is not None or place in regular for place in places)
            if statement.buffer is not None:
                (used if in_step else scattered).add(statement.buffer)
            elif in_step and isinstance(statement, Value):
                regular.add(statement)
    return (used - scattered) | {buffer for buffer in scattered if buffer.size * buffer.dtype.itemsize <= _TINY_BYTES}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Launch:
    """Each thread has its `own` part of some operands, and of every result, along leading axes of this `shape`."""

    call: Call
    _: dataclasses.KW_ONLY
    shape: tuple[int, ...] = ()
    own: tuple[bool, ...] = ()

    rows_in_block: ClassVar[int] = _BLOCK
    oldest_gpu: ClassVar[str | None] = None
    # No other thread sees what a thread writes.
    written_pointer: ClassVar[str] = "ptr noalias"

    def __repr__(self) -> str:
        return f"threads{list(self.shape)}"

    @property
    def threads(self) -> int:
        return math.prod(self.shape)

    @property
    def shared_bytes(self) -> int:
        return 0

    def run(self, operands: Sequence[Array]) -> Sequence[Array]:
        """The results of one row."""
        own = tuple(k in self.call.aliases for k in range(len(operands)))
        return _in_threads.bind(*operands, launch=dataclasses.replace(self, own=own))

    def private(self) -> list[Value | Buffer]:
        inputs, outputs, _ = self.call.signature
        return [*(item for item, own in zip(inputs, self.own, strict=False) if own), *outputs]

    def interleaved(self) -> set[Buffer]:
        return read_in_step(self.call.program).intersection(self.private())

    def function(self, on_gpu: bool) -> str:
        """The text of `run`."""
        return module_of(self.call.program, dict.fromkeys(self.interleaved(), self.threads))

    def module(self, on_gpu: bool) -> str:
        """The LLVM text of `run`, and of `thread`, which calls it for one thread.

        `thread` takes a thread's number and the pointers to the whole inputs and outputs. It moves each pointer on to
        that thread's part: by a whole array for each thread, by one entry if it is interleaved, and not at all if it is
        shared.
        """
        (inputs, outputs, _), interleaved, private = self.call.signature, self.interleaved(), set(self.private())
        items, lines = [*inputs, *outputs], []
        for k, item in enumerate(items):
            entries = item.size if isinstance(item, Buffer) and item not in interleaved else 1
            lines.append(f"%skip{k} = mul i64 %thread, {entries * item.dtype.itemsize * (item in private)}")
            lines.append(f"%own{k} = getelementptr i8, ptr %p{k}, i64 %skip{k}")
        return "\n".join(
            [
                self.function(on_gpu),
                f"define internal void @thread(i64 %thread, {_pointers('p', len(items))}) convergent nounwind {{",
                *lines,
                f"call void @run({_pointers('own', len(items))}) alwaysinline\nret void\n}}",
            ]
        )


def _pointers(name: str, count: int, kind: str = "ptr") -> str:
    return ", ".join(f"{kind} %{name}{k}" for k in range(count))


def _on_cpu(launch: Launch, shapes: Sequence[jax.ShapeDtypeStruct]) -> Callable[..., Sequence[Array]]:
    """The call that stands in for a launch: a native loop over the threads."""
    signature = launch.call.signature
    pointers = _pointers("p", len(signature.inputs) + len(signature.outputs))
    # A call of memcpy needs writable memory for its address, which llvmlite reserves only if a module has data.
    loop = f"""@writable = global i8 1
define internal void @threads({pointers}) nounwind {{
entry:
br label %turn
turn:
%thread = phi i64 [0, %entry], [%next, %turn]
call void @thread(i64 %thread, {pointers})
%next = add i64 %thread, 1
%more = icmp ult i64 %next, {launch.threads}
br i1 %more, label %turn, label %end
end:
ret void
}}"""
    # The module is compiled and registered under a name, by which `ffi_call` lets JAX call it.
    name = cpu_target(f"{launch.module(on_gpu=False)}\n{loop}", signature, "threads")
    return jax.ffi.ffi_call(name, shapes, input_output_aliases=launch.call.aliases)


def _on_gpu(launch: Launch, shapes: Sequence[jax.ShapeDtypeStruct]) -> Callable[..., Sequence[Array]]:
    """The call by which XLA launches the kernel. Each thread finds its row, and does nothing if that is spare."""
    (inputs, outputs, _), module = launch.call.signature, launch.module(on_gpu=True)
    name = f"rwjax_{hashlib.sha256(f'{module} {launch.threads}'.encode()).hexdigest()[:32]}"
    read, written = _pointers("in", len(inputs)), _pointers("out", len(outputs))
    # XLA passes every operand. The `aliased` ones share the memory of outputs, so their own pointers go unused.
    parameters = (
        _pointers("in", len(inputs), "ptr noalias readonly"),
        _pointers("aliased", len(launch.call.aliases)),
        _pointers("out", len(outputs), launch.written_pointer),
    )
    # `ctaid` numbers the blocks of threads, and `tid` the threads within one. If `rows_in_block` is 1, as for a warp,
    # all the threads of a block share one row.
    kernel = f"""declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @{name}({", ".join(filter(None, parameters))}) convergent nounwind {{
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%first = mul i32 %block, {launch.rows_in_block}
%row = urem i32 %within, {launch.rows_in_block}
%number = add i32 %first, %row
%thread = zext i32 %number to i64
%wanted = icmp ult i64 %thread, {launch.threads}
br i1 %wanted, label %work, label %end
work:
call void @thread(i64 %thread, {", ".join(filter(None, (read, written)))}) alwaysinline
br label %end
end:
ret void
}}"""
    code = ptx(f"{module}\n{kernel}", launch.oldest_gpu)
    # The PTX travels as a quoted string within the settings of the call.
    code = code.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\t", " ")
    blocks = -(-launch.threads // launch.rows_in_block)
    sizes = f"grid_x = {blocks}, grid_y = 1, grid_z = 1, block_x = {_BLOCK}, block_y = 1, block_z = 1"
    sizes += f", shared_mem_bytes = {launch.shared_bytes}"
    settings = f'{{name = "{name}", kernel_type = "ptx", kernel_data = "{code}", {sizes}}}'
    return jax.ffi.ffi_call(
        PTX_TARGET,
        shapes,
        input_output_aliases=launch.call.aliases,
        custom_call_api_version=2,
        legacy_backend_config=settings,
    )


def _launched(*operands: Array, launch: Launch, on_gpu: bool) -> list[Array]:
    """Run a launch. Interleaved arrays are transposed before and after it, so that their threads' axis is last."""
    target = _on_gpu if on_gpu else _on_cpu
    call, threads, interleaved = launch.call, launch.threads, launch.interleaved()
    inputs, outputs, _ = call.signature
    if not threads:
        return [jnp.zeros(launch.shape + shape.shape, shape.dtype) for shape in call.shapes]
    items = [*inputs, *(outputs[k] for k in call.aliases.values())]
    pairs = zip(operands, items, strict=True)
    arranged = [operand.reshape(threads, -1).T if item in interleaved else operand for operand, item in pairs]
    shapes = [
        jax.ShapeDtypeStruct((shape.size, threads) if item in interleaved else launch.shape + shape.shape, shape.dtype)
        for item, shape in zip(outputs, call.shapes, strict=True)
    ]
    results = zip(target(launch, shapes)(*arranged), outputs, call.shapes, strict=True)
    return [x.T.reshape(launch.shape + shape.shape) if item in interleaved else x for x, item, shape in results]


def _batched(operands: Sequence[Array], axes: Sequence[int | None], launch: Launch) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`: the launch gains a leading axis of rows. An operand that all rows share stays single."""
    # `axes` has the axis of each operand that `vmap` maps over, or None. Those of the results are returned, all 0.
    rows = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)

    def spread(operand: Array, axis: int | None, own: bool) -> Array:
        """An operand with the shape (rows, *launch.shape, ...), unless every thread still shares it."""
        if axis is None:
            return lax.broadcast(operand, (rows,)) if own else operand
        operand = jnp.moveaxis(operand, axis, 0)
        return operand if own else jnp.moveaxis(lax.broadcast(operand, launch.shape), len(launch.shape), 0)

    owned = tuple(own or axis is not None for own, axis in zip(launch.own, axes, strict=True))
    results = _in_threads.bind(
        *map(spread, operands, axes, launch.own),
        launch=dataclasses.replace(launch, shape=(rows, *launch.shape), own=owned),
    )
    return results, [0] * len(results)


_in_threads.def_abstract_eval(
    lambda *_, launch: [ShapedArray(launch.shape + shape.shape, shape.dtype) for shape in launch.call.shapes]
)
_in_threads.def_impl(lambda *operands, launch: jax.jit(functools.partial(_in_threads.bind, launch=launch))(*operands))
compile_as(_in_threads, functools.partial(_launched, on_gpu=False), "cpu")
compile_as(_in_threads, functools.partial(_launched, on_gpu=True), "cuda")
map_by(_in_threads, _batched)
