"""What one generation costs on a GPU, read from the compiler's optimised HLO."""

import math
import re
from typing import NamedTuple

_KERNELS = {"fusion", "custom-call", "sort", "copy"}
_STRIDE = '/(stride|pairs)/while"'
_FACTORISING = re.compile(r"cusolver|cholesky|triangular|trsm|eigh|syev", re.IGNORECASE)


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str


class Count(NamedTuple):
    """Of an ordinary generation: one that takes the way of fewer bytes at every branch."""

    launches: int
    megabytes: float  # every launch's operands and results, whole, even if it gathers a few rows
    inner_loops: int  # their bodies are counted once
    branches: int
    host_branches: int  # those that call a library or loop, and so stay out of the CUDA graph
    factorisations: int
    host_waits: bool  # whether the host must read the loop's predicate


def count(text, rare=False):
    """That of the loop over generations; if `rare`, taking the ways of more bytes."""
    computations = _parsed(text)
    loop, body = _generation_loop(computations)
    steps = list(walk(computations, body, rare))
    kernels = [(step, moved) for step, moved in steps if step.opcode in _KERNELS]
    generations = 2 if '/pairs/while"' in loop.attributes else 1
    return Count(
        launches=math.ceil(len(kernels) / generations),
        megabytes=sum(moved for _, moved in kernels) / generations / 1e6,
        inner_loops=sum(step.opcode == "while" for step, _ in steps),
        branches=sum(step.opcode == "conditional" for step, _ in steps),
        host_branches=sum(_needs_host(computations, step) for step, _ in steps),
        factorisations=sum(bool(_FACTORISING.search(_target(step))) for step, _ in kernels),
        host_waits="known_trip_count" not in loop.attributes,
    )


def listing(text, rare=False):
    """A line for each launch, for profiling. Some loops hold two generations."""
    computations = _parsed(text)
    return "\n".join(
        f"{moved / 1e6:8.2f} MB  {step.name} {_target(step)} {re.sub(r'{.*?}', '', step.shape)}"
        for step, moved in walk(computations, _generation_loop(computations)[1], rare)
        if step.opcode in {*_KERNELS, "while", "conditional"}
    )


def products(text):
    """For each matrix product in the program, its three sizes in rising order.

    XLA may split the summed axis of a narrow product into a batch, so a batch counts as summed.
    """
    found = []
    for steps in _parsed(text).values():
        shapes = {step.name: _dimensions(step.shape) for step in steps}
        for step in steps:
            if (step.opcode == "dot" or "cublas" in _target(step)) and len(shapes[step.name]) > 1:
                *_, rows, columns = shapes[step.name]
                entries = sum(math.prod(shapes[name]) for name in step.operands[:2])
                found.append(sorted([rows, columns, entries // (rows + columns)]))
    return found


def walk(computations, name, rare):
    """Each instruction that runs, and the bytes that it would move as a kernel."""
    sizes = {step.name: _bytes(step.shape) for step in computations[name]}
    for step in computations[name]:
        read, written = sum(sizes.get(a, 0) for a in step.operands), sizes[step.name]
        # An update in place touches only the part that it is given.
        in_place = re.search("dynamic.update.slice|scatter", step.name)
        yield step, max(0, read - written) if in_place else read + written
        paths = [list(walk(computations, inner, rare)) for inner in _called(step)]
        yield from (max if rare else min)(paths, key=_traffic, default=())


def _traffic(steps):
    return sum(moved for step, moved in steps if step.opcode in _KERNELS)


def _needs_host(computations, step):
    ways = _called(step) if step.opcode == "conditional" else ()
    inside = (inner for way in ways for inner, _ in walk(computations, way, rare=True))
    return any(inner.opcode == "while" or _FACTORISING.search(_target(inner)) for inner in inside)


def _called(step):
    """The body of a loop or a call, or the branches of a conditional."""
    keys = {"while": "body", "call": "to_apply", "conditional": r"\w+_computations?"}
    if step.opcode not in keys:
        return []
    named = re.findall(keys[step.opcode] + r"=({.*?}|\S+)", step.attributes)
    return re.findall(r"%[\w.-]+", " ".join(named))


def _generation_loop(computations):
    """The loop over generations and its body: the longest one, or else the stride within that."""

    def loops(name):
        return [(step, *_called(step)) for step in computations[name] if step.opcode == "while"]

    outer = max(loops("ENTRY"), key=lambda loop: len(list(walk(computations, loop[1], rare=True))))
    strides = [loop for loop in loops(outer[1]) if re.search(_STRIDE, loop[0].attributes)]
    return strides[0] if strides else outer


def _parsed(text):
    computations, current = {}, []
    for line in text.splitlines():
        if line.endswith("{") and line.startswith(("%", "ENTRY")):
            current = computations[line.split()[0]] = []
        elif match := re.match(r"\s+(?:ROOT )?(%\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
            name, shape, opcode, operands, attributes = match.groups()
            names = re.findall(r"%[\w.-]+", operands)
            current.append(Instruction(name, shape, opcode, names, attributes))
    return computations


def _target(step):
    return "".join(re.findall(r'custom_call_target="(.*?)"', step.attributes))


def _dimensions(shape):
    """The lengths other than 1 of the first array in a shape."""
    first = re.search(r"\[([\d,]*)\]", shape)
    return [int(n) for n in first[1].split(",") if n not in ("", "1")] if first else []


def _bytes(shape):
    total = 0
    for bits, dims in re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", shape):
        total += max(1, int(bits or 8) // 8) * math.prod(int(d) for d in dims.split(",") if d)
    return total
