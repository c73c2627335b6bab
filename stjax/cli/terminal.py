"""What the commands print. Text from user files is never read as markup or control codes."""

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    """A console on the current stream that prints text as it is."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: object) -> str:
    """`text` without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))
