"""The `stjax` command."""

from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError

from stjax.cli.terminal import console, printable
from stjax.io.errors import InputError

__all__ = ["main"]

app = App(
    name="stjax",
    help="Match demand to stations and times under capacity limits.",
    version=version("stjax"),
    result_action="return_value",
)
app.command("stjax.cli.init:init", name="init", sort_key=0)
app.command("stjax.cli.check:check", name="check", sort_key=1)
app.command("stjax.cli.run:run", name="run", sort_key=2)
app.command("stjax.cli.sweep:sweep", name="sweep", sort_key=3)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code.

    0 is success, 1 a solve that missed its tolerance, 2 a mistake in the command or its
    input, 3 a refusal by the system (a full disk, say) and 130 an interruption.
    """
    try:
        return app(arguments, exit_on_error=False) or 0
    except CycloptsError:
        return 2  # cyclopts has printed it
    except InputError as error:
        return _fail(error, 2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", 3)
    except MemoryError:
        return _fail("Out of memory. `stjax check` shows how much the study needs.", 3)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)


def _fail(message: object, code: int) -> int:
    console(stderr=True).print(f"Error: {printable(message)}")
    return code
