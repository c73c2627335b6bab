"""`jit` for whole solves, whose first call would otherwise be spent in tracing and compiling."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from stjax.kernels.devices import default_device
from stjax.model import validation
from stjax.solvers import stored

P = ParamSpec("P")
T = TypeVar("T")

# A solve is many small kernels. XLA's older CPU emitters compile them in half the time, and LLVM's
# higher levels make them no faster. An option that this XLA does not know is removed from here.
_cpu_options: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


def is_tracing(*args: PyTree) -> bool:
    """Whether a call with these arguments would be traced rather than run."""
    return validation.is_traced(args) or validation.is_traced(jax.device_put(np.False_))


class jit(Generic[P, T]):
    """`jax.jit` for a function of arrays, with a shorter first call outside transforms.

    Only there does JAX accept options for the compiler, and only there can a program that an
    earlier process has traced be taken from the compilation cache.
    """

    def __init__(self, function: Callable[P, T]) -> None:
        self.__wrapped__ = function
        self._traced = jax.jit(function)
        self._programs: dict[tuple, Callable[..., T]] = {}

    def __call__(self, *args: P.args, **_: P.kwargs) -> T:
        if is_tracing(args):
            return self._traced(*args)
        try:
            return self._program(args)(*args)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in _cpu_options if name in str(error)]
            if not unknown:
                raise
            for name in unknown:
                _cpu_options.pop(name, None)
            return self(*args)  # pyright: ignore[reportCallIssue]

    def _program(self, args: tuple) -> Callable[..., T]:
        options = tuple(_cpu_options.items()) if default_device().platform == "cpu" else ()
        path = stored.path_of(self.__wrapped__, args)
        if (path, options) not in self._programs:
            function = self.__wrapped__ if path is None else stored.load(path, self._traced, args)
            self._programs[path, options] = jax.jit(function, compiler_options=dict(options))
        return self._programs[path, options]
