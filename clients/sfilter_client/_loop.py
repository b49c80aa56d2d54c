"""The measurement loop over one stream."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Self

from sfilter_api.convert.counts import experiment_from_message, progress_from_message
from sfilter_api.errors import SfilterError
from sfilter_api.readings import Reading
from sfilter_api.v1.service_pb2 import LoopRequest
from sfilter_api.v1.values_pb2 import Observation
from sfilter_api.values import Experiment, Progress, Settings
from sfilter_client._stream import Stream
from sfilter_client._transport import unique_id


class Loop:
    """Yields experiments; `observe` answers each and fetches the next in the same round trip.

    Made by `Session.loop`. Use it from one thread.
    """

    def __init__(
        self,
        stream: Stream,
        template: LoopRequest,
        *,
        steps: int | None,
        resumed: Iterable[Experiment],
        encode: Callable[[Reading], Observation],
        encode_clock: Callable[[str, float | None], float | None],
        withdraw: Callable[[int], None],
        on_finished: Callable[[], None],
    ) -> None:
        self._stream = stream
        self._template = template
        self._steps_left = steps
        self._resumed = deque(resumed)
        self._encode = encode
        self._encode_clock = encode_clock
        self._withdraw = withdraw
        self._on_finished = on_finished
        self._current: Experiment | None = None
        self._fetched: Experiment | None = None
        self._done = False
        self._id = unique_id()
        self._answered = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Experiment:
        """The next settings. An experiment passed over without `observe` stays outstanding."""
        if self._wants_settings() and self._fetched is None:
            is_first = not self._answered
            if self._exchange(None).done and is_first:
                self._stream.close()
                self._on_finished()
        if self._done or self._steps_left == 0:
            self._stream.close()
            raise StopIteration
        if self._resumed:
            self._current = self._resumed.popleft()
        else:
            self._current, self._fetched = self._fetched, None
        assert self._current is not None
        if self._steps_left is not None:
            self._steps_left -= 1
        return self._current

    def observe(
        self,
        *,
        zeros: int | None = None,
        photons: int | None = None,
        value: complex | None = None,
        error: float | None = None,
        counts: Mapping[str, int] | None = None,
        shots: int | None = None,
        t: float | None = None,
        theta: float | None = None,
        settings: Settings | None = None,
        clock: float | None = None,
        next_clock: float | None = None,
    ) -> Progress:
        """Record the outcome of the latest experiment, with any settings that ran differently.

        `next_clock` is when the following experiment will run, as in `Session.suggest`.
        After an error the experiment is still open, so `observe` may be called again.
        """
        if self._current is None:
            raise SfilterError("there is no experiment to answer: take one from the loop first")
        reading = Reading(
            zeros, 0, shots, t, theta, "", False, settings, photons, value, error, clock, counts
        )
        row = self._encode(reading.answering(self._current))
        return self._exchange(row, self._encode_clock("next_clock", next_clock))

    def close(self) -> None:
        """End the stream, and withdraw a suggestion that was fetched but never handed out."""
        self._done = True
        self._stream.close()
        unused, self._fetched = self._fetched, None
        if unused is not None:
            # Tidying up must not hide the error that ended the loop.
            with suppress(SfilterError):
                self._withdraw(unused.id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wants_settings(self) -> bool:
        return not (self._done or self._resumed or self._steps_left == 0)

    def _exchange(self, row: Observation | None, clock: float | None = None) -> Progress:
        request = LoopRequest()
        request.CopyFrom(self._template)
        # A step that the caller repeats after an error has the same id, and so is the same step.
        request.request_id = f"{self._id}-{self._answered}"
        request.last = self._fetched is not None or not self._wants_settings()
        if row is not None:
            request.observation.CopyFrom(row)
        if clock is not None:
            request.clock = clock
        reply = self._stream.exchange(request)
        self._answered += 1
        if reply.HasField("experiment"):
            self._fetched = experiment_from_message(reply.experiment)
            self._template.ClearField("clock")  # That was the first experiment's.
        elif reply.progress.stop_reason or not request.last:
            self._done = True
        return progress_from_message(reply.progress)
