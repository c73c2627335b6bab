"""A process that draws a result's figures beside the command.

The worker loads matplotlib while the command loads JAX and solves. It then reads one job from its
standard input, and so ends by itself if the command is killed. On Linux it forks to draw on
several cores, which the command cannot safely do once JAX has started its threads.
"""

import contextlib
import contextvars
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stjax.report.scene import Picture, Scene

_MOST_CORES = 4  # each holds its own figures and its own raster of the map

Worker = subprocess.Popen[bytes]
_current: contextvars.ContextVar[Worker | None] = contextvars.ContextVar("worker", default=None)


@contextlib.contextmanager
def figure_worker() -> Iterator[Worker | None]:
    """Start the worker for the first `drawing` in the block, and stop it at the end.

    There is none if JAX is loaded already, since the command would then wait for its start.
    """
    worker = None if "jax" in sys.modules else _start()
    token = _current.set(worker)
    try:
        yield worker
    finally:
        _current.reset(token)
        _stop(worker)


@contextlib.contextmanager
def drawing(scene: "Scene", folder: Path) -> Iterator[Sequence["Picture"]]:
    """Save the figures of `scene` in a new `folder` while the block runs, and then wait for them.

    If there is no worker or it fails, this process draws them, and so raises any error itself.
    """
    folder.mkdir()
    pictures, worker = scene.pictures(), _current.get()
    _current.set(None)
    try:
        if worker and worker.stdin:
            with contextlib.suppress(OSError):
                pickle.dump((scene, pictures, folder), worker.stdin)
                worker.stdin.flush()
        yield pictures
        if worker:
            worker.communicate()
    finally:
        _stop(worker)  # before the caller removes the folder that it writes in
    if pictures and (worker is None or worker.returncode):
        from stjax.report.figures import save_figures

        save_figures(scene, pictures, folder)


def _start() -> Worker | None:
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,  # its forks hold this open, so reading it waits for them too
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
            process_group=0,
        )
    except OSError:
        return None


def _stop(worker: Worker | None) -> None:
    if worker and worker.returncode is None:
        if sys.platform == "linux":
            os.killpg(worker.pid, signal.SIGKILL)  # its forks too
        else:
            worker.kill()
        worker.communicate()


def _divide(pictures: Sequence["Picture"], count: int) -> list[list["Picture"]]:
    """Runs of about equal effort. Figures of a kind stay together, as they share their set-up."""
    shares: list[list[Picture]] = [[] for _ in range(count)]
    total, before = sum(picture.effort for picture in pictures), 0.0
    for picture in pictures:
        shares[int(count * (before + picture.effort / 2) / total)].append(picture)
        before += picture.effort
    return shares


def _work() -> None:
    import gc
    import multiprocessing

    gc.set_threshold(200_000, 50, 1000)  # as in the command itself
    from stjax.report.figures import save_figures

    scene, pictures, folder = pickle.load(sys.stdin.buffer)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    own, *others = _divide(pictures, min(cores, _MOST_CORES))
    forks = [
        multiprocessing.get_context("fork").Process(
            target=save_figures, args=(scene, share, folder)
        )
        for share in others
    ]
    for fork in forks:
        fork.start()
    save_figures(scene, own, folder)
    for fork in forks:
        fork.join()
    os._exit(any(fork.exitcode for fork in forks))  # the command is waiting, so skip the clean-up


if __name__ == "__main__":
    _work()
