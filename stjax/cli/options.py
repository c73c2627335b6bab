"""The flags that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

Overrides = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        negative=(),
        help="Change a config value, as in --set capacity.scale=1.2. May be repeated.",
    ),
]


@Parameter(name="*", group="Devices", negative=())
@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Where a command runs."""

    device: Literal["auto", "cpu", "gpu"] = "auto"
    """The kind of device; auto takes a GPU if JAX finds one."""
    shard: bool = False
    """Use every device of that kind on this machine, not just the first."""
    distributed: bool = False
    """Join the other tasks of a Slurm job and use all their devices."""
    coordinator: Annotated[str | None, Parameter(metavar="HOST:PORT")] = None
    """Without Slurm: the address at which process 0 listens."""
    processes: int | None = None
    """With --coordinator: how many processes take part."""
    process_id: int | None = None
    """With --coordinator: this one's number, from 0."""


@Parameter(name="*", negative=())
@dataclass(frozen=True, kw_only=True)
class Flags:
    """Where a command writes, what it changes in the config, and where it runs."""

    out: Path
    """The folder to write."""
    overrides: Overrides = None
    overwrite: bool = False
    """Discard what this command wrote to that folder before."""
    hardware: Hardware = Hardware()
