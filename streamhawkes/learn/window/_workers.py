"""The processes that refit for a live source.

Threads would not do: the optimisers hold the interpreter's lock for milliseconds at a time, and a
thread that has timed out cannot be stopped.
"""

import os
import pickle
import subprocess
import sys
import threading
import weakref
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeAlias

from streamhawkes.learn.window._refit import Dropped, Job, Refit, refit

Ticket: TypeAlias = Future[Refit | Dropped]


class Workers:
    """At most so many processes, started when first needed, which take jobs in turn.

    Each stream has at most one job waiting or running, so none can crowd out another.
    """

    def __init__(self, count: int, timeout: float) -> None:
        self._queue = queue = _Queue(count, timeout)
        self.submit, self.replace, self.cancel = queue.submit, queue.replace, queue.cancel
        self.close = weakref.finalize(self, queue.close)


class _Queue:
    """What the threads that watch the processes share. They must not keep `Workers` alive."""

    def __init__(self, count: int, timeout: float) -> None:
        self._count, self._timeout = count, timeout
        self._waiting: dict[Ticket, Job] = {}
        self._changed, self._closed = threading.Condition(), False
        self._threads: list[threading.Thread] = []
        self._processes: set[subprocess.Popen[bytes]] = set()

    def submit(self, job: Job) -> Ticket:
        """Queue a job, and return at once."""
        ticket: Ticket = Future()
        with self._changed:
            self._waiting[ticket] = job
            if len(self._threads) < self._count:
                self._threads.append(threading.Thread(target=self._serve, daemon=True))
                self._threads[-1].start()
            self._changed.notify()
        return ticket

    def replace(self, ticket: Ticket, job: Job) -> bool:
        """Give a job's place in the queue to a newer one; false if it has been started."""
        with self._changed:
            if waiting := ticket in self._waiting:
                self._waiting[ticket] = job
            return waiting

    def cancel(self, ticket: Ticket) -> None:
        with self._changed:
            self._waiting.pop(ticket, None)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            for process in self._processes:
                process.kill()
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join()

    def _serve(self) -> None:
        process = None
        while (turn := self._next()) is not None:
            (ticket, job), expired, broken = turn, threading.Event(), False
            try:
                process = process or self._start()
                outcome = self._ask(process, job, expired)
            except (OSError, EOFError, pickle.PickleError) as error:
                outcome, broken = Dropped("failed", f"its process ended ({error})"), True
            if expired.is_set():
                outcome = Dropped("timed_out", f"it took more than {self._timeout:g} seconds")
            if broken or expired.is_set():
                self._end(process)
                process = None
            ticket.set_result(outcome)
        self._end(process)

    def _next(self) -> tuple[Ticket, Job] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return None
            ticket = next(iter(self._waiting))
            return ticket, self._waiting.pop(ticket)

    def _start(self) -> subprocess.Popen[bytes]:
        # A session of its own keeps the terminal's Ctrl-C from it. It ends when its input does.
        process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import work; work()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        with self._changed:
            self._processes.add(process)
            if self._closed:
                process.kill()
        assert process.stdout is not None
        process.stdout.read(1)
        return process

    def _ask(
        self, process: subprocess.Popen[bytes], job: Job, expired: threading.Event
    ) -> Refit | Dropped:
        def expire() -> None:
            expired.set()
            process.kill()

        assert process.stdin is not None
        assert process.stdout is not None
        timer = threading.Timer(min(self._timeout, threading.TIMEOUT_MAX), expire)
        timer.start()
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            outcome: Refit | Dropped = pickle.load(process.stdout)
        finally:
            timer.cancel()
            timer.join()
        return outcome

    def _end(self, process: subprocess.Popen[bytes] | None) -> None:
        if process is not None:
            with suppress(OSError), process:
                process.kill()
            with self._changed:
                self._processes.discard(process)


_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}


def work() -> None:
    """A worker's life: say that it is ready, then answer each job on its input."""
    # The stream's own process comes first when cores are short.
    if sys.platform != "win32":
        os.nice(19)
    answers, sys.stdout = os.fdopen(os.dup(1), "wb"), sys.stderr
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        answers.write(b".")
        while True:
            answers.flush()
            pickle.dump(refit(pickle.load(sys.stdin.buffer)), answers)
