"""The runner of tasks in worker processes on this machine."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from queue import SimpleQueue

from ...casefile.errors import RunError
from ...runtime.launcher import ONE_THREAD
from .tasks import Answer, Task

Worker = subprocess.Popen[bytes]


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class LocalRunner:
    """A pool of up to `jobs` worker processes, which exchange pickled tasks and answers over pipes.

    Unlike those of concurrent.futures, these workers can be stopped in mid-run, and never outlive the study.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._workers: list[Worker] = []
        self._idle: list[Worker] = []
        self._received: SimpleQueue[tuple[Worker, Answer | None]] = SimpleQueue()

    def answers(self, tasks: Iterable[Task]) -> Iterator[Answer]:
        """Yield each task's key and answer as it finishes."""
        for task in tasks:
            if not self._idle and len(self._workers) == self._jobs:
                yield self._next_answer()
            worker = self._idle.pop() if self._idle else self._start()
            assert worker.stdin is not None
            # If the worker has died, `_listen` reports that.
            with suppress(BrokenPipeError):
                pickle.dump(task, worker.stdin)
                worker.stdin.flush()
        while len(self._idle) < len(self._workers):
            yield self._next_answer()

    def close(self) -> None:
        """Stop the workers by closing their input, and kill any that has not ended after a few seconds."""
        for worker in self._workers:
            assert worker.stdin is not None
            with suppress(OSError):
                worker.stdin.close()
        for worker in self._workers:
            try:
                worker.wait(5)
            except subprocess.TimeoutExpired:
                worker.kill()
                worker.wait()

    def _start(self) -> Worker:
        # In a session of its own, the worker gets no Ctrl-C, which would interrupt its imports with a traceback.
        worker = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ONE_THREAD | os.environ,
            start_new_session=True,
        )
        self._workers.append(worker)
        threading.Thread(target=self._listen, args=(worker,), daemon=True).start()
        return worker

    def _listen(self, worker: Worker) -> None:
        """Queue each answer of a worker, and then None once its output closes."""
        assert worker.stdout is not None
        with worker.stdout, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._received.put((worker, pickle.load(worker.stdout)))
        self._received.put((worker, None))

    def _next_answer(self) -> Answer:
        worker, answer = self._received.get()
        if answer is None:
            raise RunError(f"a worker ended unexpectedly, with code {worker.wait()}; if memory ran out, lower --jobs")
        self._idle.append(worker)
        return answer
