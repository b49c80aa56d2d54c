"""An HTTP response as a value, so that it can be cached."""

import hashlib
import json
from dataclasses import dataclass
from http import HTTPStatus


@dataclass(frozen=True, slots=True)
class Reply:
    body: bytes
    content_type: str
    status: HTTPStatus = HTTPStatus.OK
    etag: str = ""


def etag_of(content: bytes) -> str:
    return f'"{hashlib.blake2b(content, digest_size=12).hexdigest()}"'


def json_reply(document: object, status: HTTPStatus = HTTPStatus.OK, etag: str = "") -> Reply:
    body = json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
    return Reply(body, "application/json", status, etag)


def error_reply(status: HTTPStatus, message: str) -> Reply:
    return json_reply({"error": message}, status)
