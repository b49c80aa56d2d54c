"""One run at a time on a server's sessions, with nothing left to clear after a kill.

On one computer a lock refuses the second run at once. Between computers the sessions decide: a run
sends only the oldest outstanding suggestions, and stops at any answer that it did not record.
"""

import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from sfilter_api.errors import ConflictError, NotFoundError
from sfilter_client._session import Session
from sfilter_client.qiskit.backends._runner import Batch, Layer

# How long another run is given to show that it is alive, or to give way.
WATCH_SECONDS = 3.0
_LOOKS = 30


class Claim:
    """`sessions` are by qubit, or under 0 if there is one. With none, nothing is ever refused."""

    def __init__(self, sessions: Mapping[int, Session]) -> None:
        self._sessions = sessions
        self._rows_read = {key: each.info().observations for key, each in sessions.items()}
        # Those found at the start, and then those drawn by this run.
        self._suggestions = {
            (key, experiment.id)
            for key, each in sessions.items()
            for experiment in each.outstanding()
        }
        self._recorded: set[tuple[int, int]] = set()

    def take_over(self, *, patiently: bool) -> None:
        """Refuse if the run that came before still moves. One that left suggestions may be busy."""
        if self._sessions and (patiently or self._suggestions):
            time.sleep(WATCH_SECONDS)
        for key, session in self._sessions.items():
            waiting = {(key, experiment.id) for experiment in session.outstanding()}
            if waiting - self._suggestions or self._is_answered_by_another(key):
                raise _in_use(session)

    def confirm(self, batch: Batch, drawn: Batch) -> None:
        """Refuse unless `batch` is this run's, and next. Those just `drawn` are then given back."""
        if not self._sessions:
            return
        self._suggestions.update(_ids(drawn))
        key, number = _ids(batch)[0]
        if self._suggestions.issuperset(_ids(batch)) and self._is_next(key, number):
            return
        for owner, unwanted in _ids(drawn):
            with suppress(NotFoundError):
                self._sessions[owner].withdraw(unwanted)
        raise _in_use(self._sessions[key])

    @contextmanager
    def recording(self, batch: Batch) -> Iterator[None]:
        """Refuse to go on if another run has overtaken this one during its job."""
        if not self._sessions:
            yield
            return
        self._recorded.update(ids := _ids(batch))
        key, _ = ids[0]
        try:
            yield
        except ConflictError as error:
            raise _in_use(self._sessions[key]) from error
        if self._is_answered_by_another(key):
            raise _in_use(self._sessions[key])

    def _is_next(self, key: int, number: int) -> bool:
        """One session speaks for a chip, since each layer is one commit."""
        for _ in range(_LOOKS):
            oldest = [experiment.id for experiment in self._sessions[key].outstanding()[:1]]
            if self._is_answered_by_another(key):
                return False
            if oldest == [number]:
                return True
            time.sleep(WATCH_SECONDS / _LOOKS)
        return False

    def _is_answered_by_another(self, key: int) -> bool:
        rows = self._sessions[key].history(self._rows_read[key])
        self._rows_read[key] += len(rows)
        answered = {(key, row.experiment_id) for row in rows if row.experiment_id}
        return not answered <= self._recorded


@contextmanager
def claimed(sessions: Mapping[int, object]) -> Iterator[Claim]:
    """Enter before reading the sessions. Estimators in this process need no claim."""
    served = {key: each for key, each in sessions.items() if isinstance(each, Session)}
    with ExitStack() as stack:
        if served:
            # Without a folder to lock in, the sessions still decide.
            with suppress(OSError, sqlite3.Error):
                stack.enter_context(_locked(served[min(served)]))
        yield Claim(served)


@contextmanager
def _locked(session: Session) -> Iterator[None]:
    """SQLite's lock works on every system, and ends with the process however that ends."""
    digest = sha256(session.uid.encode()).hexdigest()[:32]
    path = Path(tempfile.gettempdir(), f"sfilter-run-{digest}.lock")
    with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise _in_use(session) from None
            raise
        try:
            yield
        finally:
            lock.close()  # Windows deletes no open file.
            with suppress(OSError):
                path.unlink()


def _ids(batch: Batch) -> list[tuple[int, int]]:
    return [
        (key, experiment.id)
        for step in batch
        for key, experiment in (step.experiments if isinstance(step, Layer) else {0: step}).items()
    ]


def _in_use(session: Session) -> ConflictError:
    return ConflictError(
        f"another run is using session {session.name!r}; wait for it to end, or stop it, and then "
        "run this one again"
    )
