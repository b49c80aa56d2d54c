"""`sfilter serve` as a real process that starts quickly, for tests that start many."""

import multiprocessing
import os
import sys

from tests.support.servers import ServerProcess


class ForkedServer(ServerProcess):
    """Forked from a parent that has loaded the kernels, on systems that can fork."""

    @staticmethod
    def prepare():
        """Runs in the new process, before the server."""

    def _launch(self, env):
        if "forkserver" not in multiprocessing.get_all_start_methods():
            return super()._launch(env)
        return _Fork(["serve", *self._flags], env, self.prepare)


class _Fork:
    """As much of `subprocess.Popen` as `ServerProcess` uses."""

    def __init__(self, arguments, env, prepare):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.support.warm"])
        reader, writer = context.Pipe(duplex=False)
        with reader, writer:
            given = arguments, env, writer, prepare
            self._process = context.Process(target=_run, args=given, daemon=True)
            self._process.start()
            self.stderr = os.fdopen(os.dup(reader.fileno()), errors="replace")
        self.pid = self._process.pid
        self.kill = self._process.kill
        self.terminate = self._process.terminate

    def wait(self, timeout):
        self._process.join(timeout)
        if self._process.exitcode is None:
            raise TimeoutError(f"the server still runs after {timeout} s")
        return self._process.exitcode


def _run(arguments, env, stderr, prepare):
    from sfilter.cli import main

    os.dup2(stderr.fileno(), 2)
    sys.stderr = os.fdopen(2, "w", buffering=1)
    os.environ.clear()
    os.environ.update(env)
    prepare()
    sys.exit(main(arguments))
