"""`steinlink` commands in processes that start with their imports done.

A random kill of an ordinary process would nearly always land among its imports, and show nothing.
"""

import multiprocessing
import os
import pkgutil
import resource
import sys
import traceback
from contextlib import contextmanager

import steinlink_aggregator
import steinlink_core
import steinlink_node
import steinlink_privacy
from steinlink.cli.main import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        module.name
        for package in (steinlink_core, steinlink_privacy, steinlink_node, steinlink_aggregator)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    + ["opendp.prelude", __name__]
)
_TRACEBACK = 70


def _run(arguments, ready, file_size_limit):
    silence = os.open(os.devnull, os.O_WRONLY)
    traceback_stream = os.fdopen(os.dup(2), "w")
    for descriptor in (1, 2):
        os.dup2(silence, descriptor)
    if file_size_limit is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size_limit, file_size_limit))
    sys.argv = ["steinlink", *arguments]
    ready.send(True)
    try:
        main()
    except Exception:
        traceback.print_exc(file=traceback_stream)
        traceback_stream.flush()
        sys.exit(_TRACEBACK)


@contextmanager
def running(*arguments, file_size_limit=None):
    """Yields the process at the moment its command begins."""
    hears, says = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_run, args=([str(each) for each in arguments], says, file_size_limit))
    process.start()
    says.close()
    try:
        hears.recv()
        yield process
    finally:
        process.kill()
        process.join()


def exit_code(*arguments, file_size_limit=None):
    with running(*arguments, file_size_limit=file_size_limit) as process:
        process.join()
    return process.exitcode
