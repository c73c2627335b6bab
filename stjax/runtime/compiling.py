"""`jit` for whole solves, whose first call would otherwise be spent in tracing and compiling."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from stjax.kernels.devices import default_device
from stjax.model import validation
from stjax.runtime import stored

P = ParamSpec("P")
T = TypeVar("T")

# A solve is many small kernels. An option that this XLA does not know is removed from here.
_cpu_options: dict[str, Any] = {
    # The older emitters compile in half the time, and LLVM's slow passes gain nothing here.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    # A sum is then fused with its terms, rather than handed to a library or taken in two rounds.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_FLOAT64_ONLY = "xla_disable_hlo_passes"  # a long sum in one round loses digits that float32 needs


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
        chosen = dict(_cpu_options) if default_device().platform == "cpu" else {}
        if not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(args)):
            chosen.pop(_FLOAT64_ONLY, None)
        if jax.config.values["jax_disable_most_optimizations"]:
            chosen.pop("xla_backend_optimization_level", None)
        options = tuple(chosen.items())
        path = stored.path_of(self.__wrapped__, args)
        if (path, options) not in self._programs:
            function = self.__wrapped__ if path is None else stored.load(path, self._traced, args)
            self._programs[path, options] = jax.jit(function, compiler_options=chosen)
        return self._programs[path, options]
