"""The connection to a server, and its sessions."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, Self, runtime_checkable

from sfilter_api import scalars
from sfilter_api.archive import SessionArchive
from sfilter_api.calibrations import Calibration
from sfilter_api.convert import calibrations, counts
from sfilter_api.convert.spec import to_message
from sfilter_api.errors import ConflictError, InvalidInputError, LimitError
from sfilter_api.limits import MAX_OBSERVATIONS, MAX_SESSIONS_PAGE
from sfilter_api.sessions import SessionInfo, check_group, check_session_name
from sfilter_api.v1 import service_pb2 as pb
from sfilter_client import _older_servers
from sfilter_client._channel import File, open_channel
from sfilter_client._former_specs import former_specs, is_qiskit_spec
from sfilter_client._group import Group
from sfilter_client._session import Session
from sfilter_client._transport import BULK, Transport, unique_id


@runtime_checkable
class _ParsedSpec(Protocol):
    """`sfilter.Spec`, which the client does not import."""

    def to_dict(self) -> dict[str, Any]: ...


class Client:
    """A connection to an sfilter server, opened on first use. Safe to share between threads.

    Every call is repeated, safely, until it is answered or `timeout` seconds have passed, so a
    restart of the server costs only a pause. A server that has never answered is given up on
    after `connect_timeout`.

    Any of the TLS options turns TLS on: `tls` trusts the usual authorities, `tls_ca` the one in
    that PEM file, and `tls_cert` with `tls_key` identifies this client.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: bool = False,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        timeout: float = 60.0,
        connect_timeout: float = 5.0,
    ) -> None:
        channel = open_channel(address, tls=tls, ca=tls_ca, cert=tls_cert, key=tls_key)
        self.address = address
        self._transport = Transport(
            channel, address, token=token or None, timeout=timeout, connect_timeout=connect_timeout
        )
        self._stub = self._transport.stub

    def create_session(
        self, name: str, spec: Mapping[str, Any] | _ParsedSpec, *, exist_ok: bool = False
    ) -> Session:
        """Create a session. With `exist_ok`, open one that has this name and this spec.

        Raises `ConflictError` if the name is taken otherwise.
        """
        wanted = spec.to_dict() if isinstance(spec, _ParsedSpec) else spec
        wanted = _older_servers.known_spec(self._transport, wanted)
        try:
            return self._create(name, wanted, exist_ok=exist_ok)
        except ConflictError:
            if exist_ok and is_qiskit_spec(wanted):
                for former in former_specs(wanted, self.session(name).spec):
                    with suppress(ConflictError):
                        return self._create(name, former, exist_ok=True)
            raise

    def _create(self, name: str, spec: Mapping[str, Any], *, exist_ok: bool) -> Session:
        request = pb.CreateSessionRequest(
            session=check_session_name(name),
            spec=to_message(spec),
            exist_ok=exist_ok,
            request_id=unique_id(),
        )
        _older_servers.check_spec(self._transport, request.spec)
        reply = self._transport.call(self._stub.CreateSession, request)
        return Session(self._transport, reply.session)

    def session(self, name: str) -> Session:
        """Open a session. Raises `NotFoundError`."""
        request = pb.GetSessionRequest(session=check_session_name(name))
        reply = self._transport.call(self._stub.GetSession, request)
        return Session(self._transport, reply.session)

    def group(self, names: Iterable[str]) -> Group:
        """Open up to 2,000 sessions, to step them together. Raises `NotFoundError`."""
        listed = list(names) if isinstance(names, Mapping) else scalars.items("names", names)
        check_group(listed)
        request = pb.GetGroupRequest(sessions=listed)
        reply = self._transport.call(self._stub.GetGroup, request, routing=min(listed, default=""))
        return Group(self._transport, [Session(self._transport, each) for each in reply.sessions])

    def list_sessions(self) -> list[SessionInfo]:
        """Every session, by name."""
        sessions: list[SessionInfo] = []
        request = pb.ListSessionsRequest(page_size=MAX_SESSIONS_PAGE)
        while True:
            page = self._transport.call(self._stub.ListSessions, request)
            sessions.extend(map(counts.info_from_message, page.sessions))
            if not page.next_page_token:
                return sessions
            request.page_token = page.next_page_token

    def calibrations(
        self, subject: str | None = None, *, wait: float | None = None
    ) -> list[Calibration]:
        """The latest result for each goal of each subject, or of one. Check its `trusted`.

        The server first reads the estimates that have changed, which takes long only if very many
        just have. Any that are left after `wait` seconds are pending.
        """
        request = pb.ListCalibrationsRequest(
            subject=None if subject is None else scalars.text("subject", subject),
            wait=None if wait is None else scalars.number("wait", wait),
        )
        _older_servers.check_call(self._transport, "a table of calibrations")
        reply = self._transport.call(self._stub.ListCalibrations, request, patience=BULK)
        return list(map(calibrations.from_message, reply.calibrations))

    def delete_session(self, name: str) -> None:
        """Delete a session and its history for good. Raises `NotFoundError`."""
        # By uid, so that a repeat spares a new session that has taken the name meanwhile.
        request = pb.DeleteSessionRequest(session=name, session_uid=self.session(name).uid)
        self._transport.remove(self._stub.DeleteSession, request)

    def import_session(self, archive: SessionArchive, name: str | None = None) -> Session:
        """Create a session from `Session.export`, whole or not at all."""
        if not isinstance(archive, SessionArchive):
            raise InvalidInputError("archive", f"must be a SessionArchive, not {archive!r:.40}")
        name = check_session_name(archive.name if name is None else name)
        if (count := len(archive.history)) > MAX_OBSERVATIONS:
            raise LimitError(
                f"an import holds at most {MAX_OBSERVATIONS} observations, not {count}. Move a"
                " longer session with a backup of its store, or import only its latest rows"
            )
        header = counts.archive_header(replace(archive, name=name))
        parts = [
            pb.ImportSessionRequest(header=header, request_id=unique_id()),
            *(pb.ImportSessionRequest(observations=page) for page in counts.archive_pages(archive)),
        ]
        _older_servers.check_spec(self._transport, header.spec)
        _older_servers.check_rows(self._transport, archive.history, "history")
        for index, experiment in enumerate(archive.outstanding):
            if settings := experiment.settings:
                _older_servers.check_settings(self._transport, settings, f"outstanding[{index}].")
        metadata = self._transport.metadata(name)
        reply = self._transport.retry(
            lambda left: self._stub.ImportSession(iter(parts), timeout=left, metadata=metadata),
            BULK,
        )
        return Session(self._transport, reply.session)

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
