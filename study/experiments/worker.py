"""A local worker process. It reads tasks from its input and writes answers to its output, until its input closes."""

import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue

from .tasks import Task, perform

_SECONDS_TO_UNWIND = 3.0


def _listen(tasks: "SimpleQueue[Task]") -> None:
    """Queue each task from the input, and end the process once the input closes.

    The input closes however the study ends, even by SIGKILL, and this thread sees that in mid-run too.
    """
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            tasks.put(pickle.load(sys.stdin.buffer))
    # Unwinding lets a run on real processes remove its scratch folder.
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_SECONDS_TO_UNWIND)
    os._exit(1)


def main() -> None:
    """Perform tasks, one at a time, until the process is told to end."""
    tasks: SimpleQueue[Task] = SimpleQueue()
    try:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        with open(os.dup(1), "wb") as output:
            # A device that prints must not write into the answers.
            os.dup2(2, 1)
            threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
            while True:
                pickle.dump(perform(tasks.get()), output)
                output.flush()
    except (SystemExit, BrokenPipeError):
        os._exit(1)


if __name__ == "__main__":
    main()
