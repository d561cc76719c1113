"""A function as the program that it is now: later changes to what it reads do not reach it."""

import copy
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from evojax_robust.core.basics import devices, precision
from evojax_robust.core.basics.devices import on_host
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.tracing import conversions, programs
from evojax_robust.core.tracing.arguments import on_device
from evojax_robust.core.tracing.hoisting import is_large, shape_of, with_data_outermost
from evojax_robust.core.tracing.recent import Recent
from evojax_robust.core.tracing.unsharding import unsharded

#: The arguments of one call, with NumPy arrays as leaves.
Example = tuple[Any, ...]

#: Hashes of the programs' texts, by their structures, since lowering takes longer than tracing.
_TEXTS = Recent(256)


class Traced:
    """Two that compute the same are equal, and so share compiled code.

    It takes arguments of the shapes and dtypes of its examples. `function` takes `passed` after
    those. They and the large arrays that it closes over are its *data*.
    """

    def __init__(
        self, function: Callable[..., Any], examples: Sequence[Example], passed: Sequence[Any] = ()
    ) -> None:
        self.examples, self._x64 = examples, precision.is_x64()
        shapes = jax.tree.map(shape_of, examples[0])
        # A new lambda, or JAX would answer from its cache.
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(
            *shapes, *passed
        )
        conversions.release(closed)
        closed = with_data_outermost(unsharded(closed))
        self.result = result  # the shapes of what it returns
        self._jaxpr, self._shapes = closed.jaxpr, jax.tree.leaves(shapes)
        self._own = len(closed.consts)  # so many of its constants are closed over, and not passed
        self._is_data = [*map(is_large, closed.consts), *[True] * len(passed)]
        constants = [*(c if is_large(c) else _snapshot(c) for c in closed.consts), *passed]
        self._device = devices.holding(constants)  # where it is tried
        self._constants = [devices.moved(constant, self._device) for constant in constants]
        self._is_ref = [isinstance(c, jax.Ref) and not is_traced(c) for c in closed.consts]
        effects = {type(effect).__name__ for effect in closed.effects}
        self.writes = any(self._is_ref) and bool(effects & {"WriteEffect", "AccumEffect"})
        self.is_concrete = not is_traced(self._constants)
        self.calls_back = programs.calls_back(self._jaxpr)
        self._passed = tuple(map(id, passed))

    @functools.cached_property
    def _identity(self) -> Hashable:
        return self._name(self.closure_digest), self._passed

    def _name(self, digest: str | None) -> Hashable:
        """The text of a program does not say which Python it calls, but its structure does."""
        if not self.is_concrete:
            return object()
        return digest, self.calls_back and self._structure, jax.tree.structure(self.result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def keep_data(self) -> None:
        """Copy its data, which until now a change to the user's arrays would have reached."""
        self._constants = self._replaced([on_device(array) for array in self.data])

    @property
    def data(self) -> list[Any]:
        """Its large arrays, and those that it was passed."""
        return list(itertools.compress(self._constants, self._is_data))

    @property
    def without_data(self) -> "Traced":
        """One that is equal for any data of these shapes, and holds none. It cannot be called."""
        return self._emptied if any(self._is_data) else self

    @functools.cached_property
    def _emptied(self) -> "Traced":
        """Never itself: that cycle would keep its examples until a full garbage collection."""
        return self._copy([*map(shape_of, self.data)], self._name(self._code_digest))

    def with_data(self, data: Sequence[Any]) -> "Traced":
        """The same with these data, which may be traced."""
        return self._copy(data, object()) if data else self

    def _copy(self, data: Sequence[Any], identity: Hashable) -> "Traced":
        other = copy.copy(self)
        other._constants = self._replaced(data)
        vars(other)["_identity"] = identity
        return other

    def _replaced(self, data: Sequence[Any]) -> list[Any]:
        new, pairs = iter(data), zip(self._constants, self._is_data, strict=True)
        return [next(new) if is_data else constant for constant, is_data in pairs]

    def __call__(self, *arguments: Any) -> Any:
        leaves = self._run(self._constants, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def at(self, example: Example) -> list[np.ndarray]:
        """The leaves of its result for concrete arguments."""
        with jax.enable_x64(self._x64), jax.core.eval_context():
            program = _compiled(self.without_data, self._device)
            results = program(self._constants, jax.tree.leaves(example))
        return [on_host(result) for result in results]

    def step_by_step(self, example: Example) -> list[np.ndarray]:
        """As `at`, but one operation at a time, and so rounded as a plain call on JAX arrays is."""
        with jax.enable_x64(self._x64), jax.core.eval_context():
            results = self._run(self._constants, [*map(jnp.asarray, jax.tree.leaves(example))])
        return [on_host(result) for result in results]

    @property
    def flops(self) -> float:
        """An estimate for one call: XLA's, which only a CPU gives before compiling, or a count."""
        estimate = self._lowered.cost_analysis()
        return programs.count_flops(self._jaxpr) if estimate is None else estimate.get("flops", 0.0)

    @functools.cached_property
    def has_loop(self) -> bool:
        """Whether `flops` may be far too low."""
        return programs.has_loop(self._jaxpr)

    @functools.cached_property
    def rounding(self) -> float:
        """The machine epsilon of the coarsest floating-point type that it computes in."""
        dtypes = {
            getattr(variable.aval, "dtype", np.dtype(int))
            for jaxpr, _ in programs.nested(self._jaxpr, ())
            for equation in jaxpr.eqns
            for variable in equation.outvars
        }
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return max(float(jnp.finfo(dtype).eps) for dtype in [np.float64, *floats])

    @functools.cached_property
    def operations(self) -> str:
        """A digest of its operations and shapes. Where that is equal, `constants` pair off."""
        names = [
            (equation.primitive.name, [isinstance(v, Literal) for v in equation.invars])
            for jaxpr, _ in programs.nested(self._jaxpr, ())
            for equation in jaxpr.eqns
        ]
        shapes = [constant.shape for constant in self.constants()]
        return hashlib.sha256(repr((names, shapes)).encode()).hexdigest()

    def constants(self) -> Iterator[np.ndarray]:
        """Every number and array that it closes over, is passed or has written into it."""
        return self._numbers(self._constants)

    def _numbers(self, outermost: Sequence[Any]) -> Iterator[np.ndarray]:
        for jaxpr, constants in programs.nested(self._jaxpr, outermost):
            operands = [v for equation in jaxpr.eqns for v in equation.invars] + [*jaxpr.outvars]
            literals = [operand.val for operand in operands if isinstance(operand, Literal)]
            yield from map(on_host, [*constants, *literals])

    def _run(self, constants: Sequence[Any], leaves: Sequence[Any]) -> list[Any]:
        pairs = zip(constants[: self._own], self._is_ref, strict=True)
        own = [jax.new_ref(value) if is_ref else value for value, is_ref in pairs]
        return jax.core.eval_jaxpr(self._jaxpr, own, *leaves, *constants[self._own :])

    @functools.cached_property
    def _lowered(self) -> Any:
        """With its constants as arguments, which keeps large data out of the text."""

        def evaluate(constants: Sequence[Any], leaves: Sequence[Any]) -> list[Any]:
            return self._run(constants, leaves)

        constants = [jax.ShapeDtypeStruct(np.shape(c), c.dtype) for c in self._constants]
        constants[self._own :] = map(shape_of, self._constants[self._own :])
        with jax.default_device(self._device):
            return jax.jit(evaluate, keep_unused=True).lower(constants, self._shapes)

    @functools.cached_property
    def digest(self) -> str | None:
        """Of the program and all its constants; None if they do not say all that it computes."""
        if self.closure_digest is None or self.calls_back:
            return None
        passed = map(on_host, self._constants[self._own :])
        return (
            _hashed(hashlib.sha256(self.closure_digest.encode()), passed)
            if self._passed
            else self.closure_digest
        )

    @functools.cached_property
    def closure_digest(self) -> str | None:
        """Of the program and the constants that it closes over; None if some are being traced."""
        if not any(self._is_data[: self._own]) or not self.is_concrete:
            return self._code_digest
        return _hashed(self._text_hash, self._numbers(self._constants[: self._own]))

    @functools.cached_property
    def _code_digest(self) -> str | None:
        small = list(itertools.compress(self._constants, np.logical_not(self._is_data)))
        return _hashed(self._text_hash, self._numbers(small)) if self.is_concrete else None

    @functools.cached_property
    def _structure(self) -> Hashable:
        return programs.structure(self._jaxpr)

    @functools.cached_property
    def _text_hash(self) -> Any:
        inner = _hashed(hashlib.sha256(), self._numbers(()))  # these are written into the text
        key = self._structure, inner, self._own, self._device, self._x64
        found = _TEXTS.get(key) or hashlib.sha256(self._lowered.as_text().encode())
        _TEXTS.put(key, found)
        return found


@functools.lru_cache(32)
def _compiled(function: Traced, _device: Any) -> Any:
    """For a few calls, so compiling is the larger cost."""
    return function._lowered.compile({"xla_backend_optimization_level": 0})


def _hashed(start: Any, arrays: Iterable[np.ndarray]) -> str:
    digest = start.copy()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()


def _snapshot(constant: Any) -> Any:
    """A copy of what can be changed in place, or is tied to a device."""
    if isinstance(constant, jax.Ref) and not is_traced(constant):
        with jax.core.eval_context():
            return devices.released(constant[...])
    return constant.copy() if isinstance(constant, np.ndarray) else devices.released(constant)
