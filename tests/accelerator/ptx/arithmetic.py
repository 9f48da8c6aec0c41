"""What PTX's instructions on registers compute. A register holds its bits as a whole number.

Only exact forms are known. One that approximates, flushes, or leaves its rounding to the assembler is a fault.
"""

import math
import operator
import struct

import numpy as np

from tests.accelerator.ptx.memory import Fault


def width(kind):
    return 1 if kind == "pred" else int(kind[1:])


def reader(kind):
    """From a register's bits to a number of some type."""
    bits = width(kind)
    mask, sign = (1 << bits) - 1, 1 << (bits - 1)
    if kind[0] == "f":
        return lambda x: np.dtype(f"u{bits // 8}").type(x & mask).view(f"f{bits // 8}")
    return (lambda x: ((x & mask) ^ sign) - sign) if kind[0] == "s" else mask.__and__


def writer(kind):
    """From a number to its bits. A narrow signed number fills the register with its sign."""
    if kind[0] == "f":
        size = width(kind) // 8
        return lambda x: int(np.dtype(f"f{size}").type(x).view(f"u{size}"))
    return reader(kind)


def _fma(a, b, c):
    """For float32. The product is exact in float64, and a sum that is rounded to odd can be rounded again."""
    product, c = float(a) * float(b), float(c)
    total = product + c
    if math.isfinite(total) and (error := math.fsum([product, c, -total])) and not struct.pack("<d", total)[0] & 1:
        return math.nextafter(total, math.copysign(math.inf, error))
    return total


def _quotient(a, b):
    if b == 0:
        raise Fault("a division by 0")
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def _field(x, first, length):
    return x >> (first & 255) & (1 << (length & 255)) - 1


def _permuted(low, high, choices):
    """Four of the eight bytes of two words. The top bit of a choice asks for the byte's sign."""
    found = 0
    for k in range(4):
        choice = choices >> 4 * k & 15
        byte = (high << 32 | low) >> 8 * (choice & 7) & 255
        found |= (255 * (byte >> 7) if choice & 8 else byte) << 8 * k
    return found


def _extreme(choose):
    """`min` or `max` of two floats. A NaN yields to a number, and −0 counts as less than +0."""
    return lambda a, b: choose([x for x in (a, b) if x == x] or [a], key=lambda x: (x, math.copysign(1, x)))


_OF_FLOATS = {
    "add.rn": operator.add,
    "sub.rn": operator.sub,
    "mul.rn": operator.mul,
    "div.rn": operator.truediv,
    "rcp.rn": lambda x: type(x)(1) / x,
    "sqrt.rn": np.sqrt,
    "neg": operator.neg,
    "abs": abs,
    "min": _extreme(min),
    "max": _extreme(max),
    "copysign": lambda sign, x: np.copysign(x, sign),
}
_OF_INTEGERS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul.lo": operator.mul,
    "mad.lo": lambda a, b, c: a * b + c,
    "div": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "neg": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "popc": int.bit_count,
    "prmt": _permuted,
    "shf.l.wrap": lambda low, high, by: (high << 32 | low) << (by & 31) >> 32,
    "shf.r.wrap": lambda low, high, by: (high << 32 | low) >> (by & 31),
}
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_TO_WHOLE = {"rzi": np.trunc, "rni": np.rint, "rmi": np.floor, "rpi": np.ceil}


def _comparison(test, kind):
    if kind[0] != "f":
        return _COMPARISONS[test]
    ordered = {"nan": lambda a, b: False, "num": lambda a, b: True}.get(test) or _COMPARISONS[test[:2]]
    with_nan = test == "nan" or test[2:] == "u"
    return lambda a, b: with_nan if a != a or b != b else bool(ordered(a, b))


def _conversion(rounding, new, old):
    if rounding in _TO_WHOLE and new[0] != "f":
        limits = np.iinfo(f"{new[0].replace('s', 'i')}{width(new) // 8}")
        return lambda x: 0 if x != x else int(min(max(float(_TO_WHOLE[rounding](x)), limits.min), limits.max))
    if new[0] == "f" and old[0] != "f" and rounding == "rn":
        return lambda x: np.array(x, np.int64 if old[0] == "s" else np.uint64).astype(f"f{width(new) // 8}")[()]
    return {"": lambda x: x, "rn": lambda x: x, **_TO_WHOLE}[rounding]


def _typed(parts):
    """A function of numbers, its result's type, and those of its first arguments. The last stands for the rest."""
    *words, kind = parts
    name, bits = ".".join(words), width(kind)
    if words[0] == "cvt":
        return _conversion(".".join(words[1:-1]), words[-1], kind), words[-1], [kind]
    if words[0] == "setp":
        return _comparison(".".join(words[1:]), kind), "pred", [kind]
    raw = kind if kind == "pred" else f"b{bits}"
    if name in ("mov", "cvta.to.global"):
        return (lambda x: x), raw, [raw]
    if name == "selp":
        return (lambda yes, no, test: yes if test else no), raw, [raw, raw, "pred"]
    if kind[0] == "f":
        return _fma if (name, kind) == ("fma.rn", "f32") else _OF_FLOATS[name], kind, [kind]
    wide = f"{kind[0]}{2 * bits}"
    special = {
        "shl": (lambda x, by: x << min(by, bits), kind, [kind, "u32"]),
        "shr": (lambda x, by: x >> min(by, bits), kind, [kind, "u32"]),
        "mul.hi": (lambda a, b: a * b >> bits, kind, [kind]),
        "mul.wide": (operator.mul, wide, [kind]),
        "mad.wide": (lambda a, b, c: a * b + c, wide, [kind, kind, wide]),
        "clz": (lambda x: bits - x.bit_length(), "u32", [kind]),
    } | ({"bfe": (_field, kind, [kind, "u32"])} if kind[0] == "u" else {})
    return special.get(name) or (_OF_INTEGERS[name], kind, [kind])


def computation(opcode, target, sources):
    """A function that carries out an instruction on a thread's registers."""
    try:
        function, result, kinds = _typed(opcode.split("."))
    except (KeyError, ValueError):
        raise Fault(f"the unknown instruction {opcode}") from None
    write = writer(result)
    reads = [(reader(kinds[min(k, len(kinds) - 1)]), source) for k, source in enumerate(sources)]

    def compute(registers):
        registers[target] = write(function(*[read(registers[source]) for read, source in reads]))

    return compute
