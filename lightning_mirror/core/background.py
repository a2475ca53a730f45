"""Work in a forked process, which shares the parent's memory and cannot change it."""

from __future__ import annotations

import gc
import os
import pickle
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from typing import Generic, NoReturn, TypeVar, cast

from .progress import progress

Result = TypeVar("Result")


def can_fork(n_busy_cores: int) -> bool:
    """Only on Linux, as elsewhere system libraries do not survive a fork, and with a spare core."""
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > n_busy_cores


class Background(Generic[Result]):
    """Starts ``work`` at once. Its warnings and its error are raised again in the parent."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  Closed by cancel().
        self._result: Result | None = None
        with warnings.catch_warnings():
            # Python warns of any fork beside threads. A DataLoader's workers do the same.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._process: int | None = os.fork()
        if not self._process:
            self._run(work)

    def _run(self, work: Callable[[], Result]) -> NoReturn:
        status = 1
        try:
            # The parent's garbage, such as its loaders' workers, is not ours to clean up.
            gc.freeze()
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            result, error = None, None
            with warnings.catch_warnings(record=True) as caught, progress(False):
                try:
                    result = work()
                except Exception as failure:
                    error = (failure, traceback.format_exc())
            pickle.dump((result, error, [one.message for one in caught]), self._file)
            self._file.flush()
            status = 0
        finally:
            os._exit(status)

    def poll(self, wait: bool = False) -> None:
        """Raise if the work has failed."""
        if self._process is None:
            return
        ended, status = os.waitpid(self._process, 0 if wait else os.WNOHANG)
        if not ended:
            return
        self._process = None
        with self._file:
            if status:
                code = os.waitstatus_to_exitcode(status)
                raise RuntimeError(f"The selector's process ended with code {code}: out of memory?")
            self._file.seek(0)
            self._result, error, messages = pickle.load(self._file)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        if error is not None:
            raise error[0] from RuntimeError(f"In the selector's process:\n{error[1]}")

    def result(self) -> Result:
        self.poll(wait=True)
        return cast(Result, self._result)

    def cancel(self) -> None:
        if self._process is not None:
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)
            self._process = None
        self._file.close()
