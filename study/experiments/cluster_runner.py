"""The runner of tasks on a Dask cluster. Each task takes its case's files, so workers need no shared file system."""

import itertools
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ...casefile.errors import CaseError, RunError
from ...casefile.files import read_bytes
from ...casefile.limits import MAX_DATA_BYTES
from .inputs import named_files
from .tasks import Answer, Task, perform_on_copies

_CONNECT_SECONDS = 5
_POLL_SECONDS = 2
_MIN_IN_FLIGHT = 32


class ClusterRunner:
    """A connection to the Dask scheduler at `address`, which runs tasks on its workers."""

    def __init__(self, address: str, tell: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise CaseError("--scheduler: needs Dask; install microdispatch with its extra, [dask]") from None
        if not address.strip():
            raise CaseError("--scheduler: give an address, such as tcp://HOST:8786")
        # Dask logs tracebacks for what is reported here in one line.
        for logger in ("distributed", "distributed.client"):
            logging.getLogger(logger).setLevel(logging.CRITICAL)
        self._distributed, self._address, self._tell = distributed, address, tell
        self._copies: dict[Path, Any] = {}
        try:
            self._client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise CaseError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None

    def answers(self, tasks: Iterable[Task]) -> Iterator[Answer]:
        """Yield each task's key and answer as it finishes. A few tasks for each thread are kept in flight."""
        waiting = iter(tasks)
        in_flight = set()
        with self._reporting_failure():
            threads = self._await_workers()
            self._require_same_release()
            while True:
                room = max(_MIN_IN_FLIGHT, 4 * threads) - len(in_flight)
                in_flight.update(map(self._submit, itertools.islice(waiting, max(room, 0))))
                if not in_flight:
                    return
                try:
                    with self._client.as_current():
                        done, in_flight = self._distributed.wait(in_flight, _POLL_SECONDS, "FIRST_COMPLETED")
                except TimeoutError:
                    threads = self._await_workers()
                else:
                    yield from self._client.gather(list(done))

    def close(self) -> None:
        """Disconnect from the scheduler."""
        with suppress(OSError):
            self._client.close(timeout=_CONNECT_SECONDS)

    def _submit(self, task: Task) -> Any:
        """Submit a task, and any of its files that the cluster does not have yet. Return its future."""
        paths = named_files(task.case)
        with warnings.catch_warnings():
            # A scattered table would be lost with its worker; the scheduler can send a submitted one again.
            warnings.filterwarnings("ignore", "Sending large graph")
            for path in paths - self._copies.keys():
                self._copies[path] = self._client.submit(bytes, read_bytes(path, MAX_DATA_BYTES))
            copies = {str(path): self._copies[path] for path in paths}
            return self._client.submit(perform_on_copies, task, copies, pure=False)

    def _await_workers(self) -> int:
        """Wait for a worker, and return the number of threads. A cluster that scales may have none."""
        if not self._client.nthreads():
            self._tell(f"waiting for a worker to join {self._address}")
            self._client.wait_for_workers(1)
        return sum(self._client.nthreads().values())

    def _require_same_release(self) -> None:
        ours = version("microdispatch")
        try:
            releases = self._client.run(version, "microdispatch")
            releases["the scheduler"] = self._client.run_on_scheduler(version, "microdispatch")
        except PackageNotFoundError:
            raise CaseError(f"--scheduler: install microdispatch {ours} on the scheduler and every worker") from None
        for party, theirs in releases.items():
            if theirs != ours:
                raise CaseError(f"--scheduler: {party} has microdispatch {theirs}, but this is {ours}")

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except CaseError:
            raise
        except CancelledError:
            raise RunError(f"the scheduler at {self._address} went away, or cancelled the runs") from None
        except Exception as error:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise RunError(f"the cluster at {self._address} failed: {cause}") from None
