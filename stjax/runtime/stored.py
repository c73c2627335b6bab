"""Keep traced programs beside JAX's compiled ones, so that a later process skips tracing too.

Nothing is stored unless the user has set `jax_compilation_cache_dir`. A file begins with a checksum
of the rest. One that is cut off or damaged is ignored, and written anew.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jaxlib.version
from jax.core import ShapedArray

from stjax.kernels.devices import Devices, default_device

T = TypeVar("T")

# The folders whose code can end up in a program.
_SOURCES = "model", "kernels", "runtime", "solvers", "design", "theory", "online"
# JAX's settings that change what is traced.
_SETTINGS = "jax_enable_x64", "jax_default_matmul_precision"


def path_of(function: Callable, args: tuple) -> Path | None:
    """The file for this function on arguments of these shapes; None if it is not to be stored."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not settings["jax_enable_compilation_cache"]:
        return None
    leaves, structure = jax.tree.flatten(args)
    if any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array)):
        return None
    context = function.__name__, default_device().platform, *(settings[name] for name in _SETTINGS)
    name = _name(context, structure, tuple(map(jax.typeof, leaves)))
    return None if name is None else Path(folder, name)


def load(path: Path, traced: Any, args: tuple) -> Callable[..., Any]:
    """The stored program. If there is none, `traced` is exported and stored first."""
    leaves, structure = jax.tree.flatten(args)
    try:
        content = path.read_bytes()
        checksum, content = content[:32], content[32:]
        if hashlib.sha256(content).digest() != checksum:
            raise OSError("The file is damaged.")
        with contextlib.suppress(OSError):
            path.touch()  # so that it counts as recently used
    except OSError:
        flat = jax.jit(lambda *leaves: jax.tree.leaves(traced(*structure.unflatten(leaves))))
        program = jax.export.export(flat, platforms=[_export_platform()])(*leaves).serialize()
        content = pickle.dumps((program, jax.tree.map(lambda _: 0, traced.eval_shape(*args))))
        with contextlib.suppress(OSError):  # the cache may be read-only or full
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(hashlib.sha256(content).digest() + content)
    # The cache holds machine code already, so a pickle in it needs no further trust.
    program, example = pickle.loads(content)
    call, results = jax.export.deserialize(program).call, jax.tree.structure(example)
    return lambda *args: results.unflatten(call(*jax.tree.leaves(args)))


@functools.lru_cache(maxsize=256)
def _name(context: tuple, structure: Any, types: tuple) -> str | None:
    """A name that changes with all that decides the program, or None if some of that is unknown."""
    if not _is_our_own(structure.unflatten(types)):
        return None
    versions = jax.__version__, jaxlib.version.__version__, eqx.__version__, _DIGEST
    text = repr((context, versions, str(structure), types))
    return f"stjax-{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def _is_our_own(node: Any) -> bool:
    """Whether a tree holds no user's code, which could change unseen, and no mesh."""
    if isinstance(node, Devices):
        return node.mesh is None
    if isinstance(node, eqx.Module):
        ours = type(node).__module__.startswith("stjax.")
        return ours and all(map(_is_our_own, vars(node).values()))
    if isinstance(node, tuple):
        return all(map(_is_our_own, node))
    return node is None or isinstance(node, ShapedArray | int | float)


def _source_digest() -> str:
    root = Path(__file__).parents[1]
    files = sorted(path for folder in _SOURCES for path in (root / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


# Taken now, since the files may be updated while this code goes on running.
_DIGEST = _source_digest()


def _export_platform() -> str:
    device = default_device()
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version else "cuda"
