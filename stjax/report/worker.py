"""Worker processes that draw a result's figures side by side.

A worker loads matplotlib as soon as it starts, and never JAX. It then reads one job from its
standard input, and so ends by itself if the command is killed. A `multiprocessing` pool would
run the caller's main module again, and its workers would outlive a killed command.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from stjax.report.scene import Picture, Scene

_MOST_WORKERS = 4  # each holds its own matplotlib, of some 100 MB


class FigureWorkers(contextlib.AbstractContextManager):
    """Starts the workers when entered, and stops them when left.

    Args:
        count: How many. By default one for each core, or none where they would not pay: on a
            single core, and in a process that has loaded JAX, whose wait hides their start.
    """

    def __init__(self, count: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        worthwhile = cores > 1 and "jax" not in sys.modules
        self._count = min(cores, _MOST_WORKERS) * worthwhile if count is None else count
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        with contextlib.suppress(OSError):  # the workers that did start will do
            for _ in range(self._count):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | settings,
                )
                self._processes.append(process)
        return self

    def __exit__(self, *_: object) -> None:
        while self._processes:
            process = self._processes.pop()
            process.kill()
            process.communicate()

    @contextlib.contextmanager
    def drawing(self, scene: "Scene", folder: Path) -> Iterator[Sequence["Picture"]]:
        """Save the figures of `scene` in a new `folder` while the block runs, and then wait.

        This process draws whatever a worker could not, which also raises the error if there is one.
        """
        folder.mkdir()
        pictures = scene.pictures()
        shares = _divide(pictures, len(self._processes))
        try:
            for process, share in zip(self._processes, shares, strict=True):
                assert process.stdin
                with contextlib.suppress(OSError):
                    pickle.dump((scene, share, folder), process.stdin)
                    process.stdin.flush()
            yield pictures
            ended = zip(self._processes, shares, strict=True)
            drawn = {picture for process, share in ended if not process.wait() for picture in share}
        finally:
            self.__exit__()  # before the caller removes a folder that they write in
        if left := [picture for picture in pictures if picture not in drawn]:
            from stjax.report.figures import save_figures

            save_figures(scene, left, folder)


def _divide(pictures: Sequence["Picture"], count: int) -> list[list["Picture"]]:
    """Runs of about equal effort. Figures of a kind stay together, as they share their set-up."""
    shares: list[list[Picture]] = [[] for _ in range(count)]
    total, before = sum(picture.effort for picture in pictures), 0.0
    for picture in pictures if count else ():
        shares[int(count * (before + picture.effort / 2) / total)].append(picture)
        before += picture.effort
    return shares


def _work() -> None:
    import gc

    gc.set_threshold(200_000, 50, 1000)  # as in the command itself
    from stjax.report.figures import save_figures

    save_figures(*pickle.load(sys.stdin.buffer))
    os._exit(0)  # the files are closed, and the command is waiting


if __name__ == "__main__":
    _work()
