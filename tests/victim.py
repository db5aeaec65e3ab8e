"""Runs that kill themselves, in processes forked from one that has done the slow imports."""

import asyncio
import multiprocessing
import os
import resource
import signal
import sys
import threading
from pathlib import Path

import streamhawkes as sh
from streamhawkes.io.formats import _parser
from streamhawkes.io.sinks import _output
from streamhawkes.stream.store import _folder as _checkpoints

CHUNK_BYTES = 1 << 14
"""So small a chunk makes many batches, and so many checkpoints, of a small file."""

STEPS = {
    "in mid-record": (_output.Output, "write_now"),
    "before the sinks commit": (_output.Output, "commit"),
    "before the database": (_checkpoints.Checkpoints, "store"),
    "in mid-transaction": (_checkpoints, "_crc"),
    "before the rename": (Path, "replace"),
    "before the old one goes": (_checkpoints, "sync_folder"),
    "after the commit": (_checkpoints.Checkpoints, "store"),
}


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _sabotage(step, count):
    """Die at a step, when it comes for the `count`th time."""
    owner, name = STEPS[step]
    real, calls = getattr(owner, name), []

    def reached(args):
        if step == "in mid-transaction" and sys._getframe(2).f_code.co_name != "<genexpr>":
            return False
        calls.append(None)
        if len(calls) == count and not step.startswith("after"):
            if step == "in mid-record":
                real(args[0], args[1][: len(args[1]) // 2])
            _die()
        return len(calls) == count

    def plain(*args, **options):
        fatal, result = reached(args), real(*args, **options)
        return _die() if fatal else result

    setattr(owner, name, plain)


def _run(source, sink, model, options, step, when):
    _parser.CHUNK_BYTES = CHUNK_BYTES
    if step == "at some moment":
        store, timer, calls = _checkpoints.Checkpoints.store, threading.Timer(when, _die), []

        def timed(*args):
            calls.append(None)
            if len(calls) == 1:
                timer.start()
            elif len(calls) == 5:
                timer.join()  # However fast the machine is, the run must not reach its end.
            store(*args)

        _checkpoints.Checkpoints.store = timed
    elif step == "on a full disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (when, when))
    elif step is not None:
        _sabotage(step, when)
    try:
        asyncio.run(sh.Pipeline(source, model, **options).run(sink))
    except OSError as error:
        sys.exit(error.errno)


def start(source, sink, model, options, step=None, when=2):
    """A process that runs a pipeline, and dies at a step if one is given."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["streamhawkes.stream"])
    process = context.Process(target=_run, args=(source, sink, model, options, step, when))
    process.start()
    return process


def run(*args, **options):
    """The exit code of such a process."""
    process = start(*args, **options)
    process.join(240)
    process.kill()
    return process.exitcode
