"""Telling a failed allocation from other errors."""

from jax.errors import JaxRuntimeError


def ran_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or what caused it, is a failed allocation on the host or a device."""
    if error is None:
        return False
    # XLA's status reaches Python as text, and from some of JAX's paths in a plain ValueError.
    from_xla = isinstance(error, JaxRuntimeError) or type(error) is ValueError
    text = str(error)
    return (
        isinstance(error, MemoryError)
        or (from_xla and ("RESOURCE_EXHAUSTED" in text or "Out of memory" in text))
        or ran_out_of_memory(error.__cause__)
    )
