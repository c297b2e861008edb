"""Local worker processes, of which one may die without harm to the others."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, final

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS",
)  # fmt: skip
_IDLE_SECONDS = 30  # after which a worker leaves, even if its parent was killed


@final
class LocalPool(Executor):
    """Each worker is a process pool of its own, since a death breaks all of a pool's tasks.

    The pools are loky's, which need no ``__main__`` guard and can send a notebook's functions.
    """

    def __init__(self, workers: int | None, tasks: int) -> None:
        import loky

        self._threads = ThreadPoolExecutor(max(1, min(workers or loky.cpu_count(), tasks)))
        self._processes: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, *args, **kwargs)

    def _run(self, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        me = threading.get_ident()
        with self._lock:
            if self._closed:
                raise BrokenExecutor("the sweep was stopped")
            if me not in self._processes:
                self._processes[me] = _one_process()
            future = self._processes[me].submit(fn, *args, **kwargs)
        try:
            return future.result()
        except BrokenExecutor:
            with self._lock:
                self._processes.pop(me).shutdown(kill_workers=True)
            raise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, running tasks are stopped too."""
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.shutdown(kill_workers=cancel_futures)
        self._threads.shutdown(wait=wait)


def _one_process() -> Any:
    import loky

    return loky.ProcessPoolExecutor(
        max_workers=1,
        timeout=_IDLE_SECONDS,
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
        initializer=signal.signal,  # Ctrl-C is for the parent to handle
        initargs=(int(signal.SIGINT), signal.SIG_IGN),
    )
