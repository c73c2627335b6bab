"""The `stjax` command. Nothing heavy is imported until a command needs it."""

import gc
import sys
from collections.abc import Sequence

__all__ = ["main"]

_OUT_OF_MEMORY = (
    "Out of memory. `stjax check` shows how much the study needs. A coarser demand grid, "
    "float32 precision or more devices need less of each device."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code.

    0 is success, 1 a solve that missed its tolerance, 2 a mistake in the command or its
    input, 3 a refusal by the system (a full disk, say) and 130 an interruption.

    Args:
        arguments: The words after `stjax`. By default, those of the command line.
    """
    try:
        return _run_as_process() if arguments is None else _run(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def _run_as_process() -> int:
    # The process is ours. Importing and tracing make many objects and little garbage, so the
    # collector's searches are mostly wasted, and so is its last one at exit.
    gc.set_threshold(200_000, 50, 1000)
    code = _run(sys.argv[1:])
    gc.freeze()
    return code


def _run(arguments: Sequence[str]) -> int:
    from cyclopts import CycloptsError

    from stjax.cli.app import app
    from stjax.cli.terminal import escape_unencodable
    from stjax.io import InputError

    escape_unencodable()
    try:
        return app(arguments, exit_on_error=False) or 0
    except CycloptsError:
        return 2  # cyclopts has printed it
    except MemoryError:
        return _fail(_OUT_OF_MEMORY, 3)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", 3)
    except Exception as error:
        if "jax" in sys.modules:  # a command that needs no JAX does not load it to fail
            from stjax.runtime.memory import ran_out_of_memory
            from stjax.sweeps.processes import ProcessFailed

            if ran_out_of_memory(error):
                return _fail(_OUT_OF_MEMORY, 3)
            if isinstance(error, ProcessFailed):
                return _fail(error, 2)
        if isinstance(error, InputError):
            return _fail(error, 2)
        raise


def _fail(message: object, code: int) -> int:
    from stjax.cli.terminal import console, printable

    console(stderr=True).print(f"Error: {printable(message)}")
    return code
