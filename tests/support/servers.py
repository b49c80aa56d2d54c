"""`sfilter serve` as a real process."""

import json
import os
import subprocess
import sys
import threading
import time

START_SECONDS = 200


def environment(extra=None):
    """This process's variables, less any that would configure a server or a client."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith("SFILTER_")}
    return {**kept, **(extra or {})}


class ServerProcess:
    """Entering starts it and waits until it serves. A restart keeps the gRPC port.

    `prefix` goes before the command, `logs` holds the parsed log lines of every start.
    """

    def __init__(self, store_url, *flags, env=None, listen="127.0.0.1:0", prefix=()):
        self.address = listen
        self.http_address = None
        self.process = None
        self.logs = []
        self._flags = [str(flag) for flag in flags]
        self._command = [*prefix, sys.executable, "-m", "sfilter", "serve", *self._flags]
        self._env = {"SFILTER_STORE": store_url, "SFILTER_HTTP": "127.0.0.1:0", **(env or {})}
        self._logged = threading.Condition()
        self._first_line = 0
        self._reader = None

    def start(self, until="serving"):
        self._first_line = len(self.logs)
        self.process = self._launch(environment({"SFILTER_LISTEN": self.address, **self._env}))
        self._reader = threading.Thread(target=self._read, args=(self.process,), daemon=True)
        self._reader.start()
        try:
            event = self.wait_for(until, START_SECONDS)
        except BaseException:
            self.kill()
            raise
        self.address, self.http_address = event["listen"], event["http"]
        return self

    def wait_for(self, message, seconds=30):
        """The first event with this message since the last start."""
        deadline = time.monotonic() + seconds
        with self._logged:
            while True:
                for event in self.logs[self._first_line :]:
                    if event["message"] == message:
                        return event
                if not self._reader.is_alive() or time.monotonic() > deadline:
                    raise RuntimeError(f"no {message!r} in {self.logs[self._first_line :]}")
                self._logged.wait(0.2)

    def kill(self):
        self.process.kill()
        return self._wait()

    def terminate(self):
        self.process.terminate()
        return self._wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def _launch(self, env):
        return subprocess.Popen(
            self._command,
            env=env,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )

    def _wait(self):
        status = self.process.wait(60)
        self._reader.join()
        return status

    def _read(self, process):
        with process.stderr:
            for line in process.stderr:
                event = json.loads(line) if line.startswith('{"time"') else {"message": line}
                with self._logged:
                    self.logs.append(event)
                    self._logged.notify_all()
