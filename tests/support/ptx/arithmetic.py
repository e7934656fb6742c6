"""What instructions compute. A register holds 64 raw bits for each lane, whatever its type."""

import operator

import numpy as np

KINDS = {"s": "i", "u": "u", "b": "u", "f": "f"}
TYPES = {
    f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
    for letter, kind in KINDS.items()
    for bits in (8, 16, 32, 64)
    if (letter, bits) != ("f", 8)
} | {"pred": np.dtype(bool)}


def typed(bits, dtype):
    if dtype.kind == "b":
        return bits != 0
    return bits.astype(f"u{dtype.itemsize}").view(dtype)


def raw(values):
    """A signed number is extended, as it is when loaded into a wider register."""
    if values.dtype.kind == "f":
        values = values.view(f"u{values.dtype.itemsize}")
    return values.astype(np.uint64)


def literal(text):
    if text[:2].lower() in ("0f", "0d"):  # the bits of a float
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64


def _fused(a, b, c):
    return (a.astype(np.longdouble) * b + c).astype(a.dtype)


def _remainder(a, b):
    return np.fmod(a, b + (b == 0))


def _divide(a, b):
    """Integers round towards zero."""
    return a / b if a.dtype.kind == "f" else (a - _remainder(a, b)) // (b + (b == 0))


def _field(a, start, length):
    """`length` bits from `start`, extended by their sign if a is signed."""
    width = 8 * a.dtype.itemsize
    return (a << (width - start - length).astype(a.dtype)) >> (width - length).astype(a.dtype)


def _permute(a, b, selector):
    """Each of the selector's four digits picks one of the eight bytes."""
    both, result = a.astype(np.uint64) | b.astype(np.uint64) << 32, np.zeros_like(a)
    for place in range(4):
        digit = selector >> 4 * place & 15
        byte = (both >> 8 * (digit & 7) & 255).astype(a.dtype)
        result |= np.where(digit & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


OPERATIONS = {
    "mov": lambda a: a,
    "cvta": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "fma": _fused,
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": abs,
    "min": np.fmin,
    "max": np.fmax,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "rcp": lambda a: 1 / a,
    "ex2": np.exp2,
    "copysign": lambda sign, a: np.copysign(a, sign),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "bfe": _field,
    "prmt": _permute,
    "popc": np.bitwise_count,
    "selp": lambda a, b, condition: np.where(condition, a, b),
}
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def compute(name, modifiers, operands):
    """The raw result of an instruction, from its raw operands."""
    dtype = TYPES[modifiers[-1]]
    values = [typed(each, dtype) for each in operands]
    if name == "setp":
        return raw(_compare(modifiers[0], *values))
    if name == "cvt":
        rounded = ROUNDINGS.get(modifiers[0], lambda a: a)(values[0])
        return raw(rounded.astype(TYPES[modifiers[-2]]))
    if name == "selp":
        values[2] = operands[2] != 0
    if modifiers[0] in ("wide", "hi"):  # the product has twice the bits
        assert dtype.itemsize < 8, "no kernel has needed 128 bits"
        wide = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")
        product = values[0].astype(wide) * values[1].astype(wide)
        product = product >> 8 * dtype.itemsize if modifiers[0] == "hi" else product
        return raw(product + typed(operands[2], wide) if name == "mad" else product)
    return raw(OPERATIONS[name](*values))


def _compare(relation, a, b):
    """With a NaN, only `nan` and the relations that end in u hold."""
    unordered = (a != a) | (b != b)
    if relation in ("nan", "num"):
        return unordered == (relation == "nan")
    holds = COMPARISONS[relation[:2]](a, b)
    return holds | unordered if relation.endswith("u") else holds & ~unordered
