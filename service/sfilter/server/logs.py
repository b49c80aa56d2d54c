"""One line for each event: JSON for machines, or key=value pairs for a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import TextIO

_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}


def configure_logging(level: str, *, as_json: bool, stream: TextIO | None = None) -> None:
    handler = logging.StreamHandler(stream or sys.stderr)
    handler.setFormatter(JsonFormatter() if as_json else TextFormatter())
    # Libraries stay at warnings: numba alone would drown a debug log.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("sfilter").setLevel(level.upper())
    logging.captureWarnings(True)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **_details(record),
        }
        if record.exc_info:
            event["traceback"] = self.formatException(record.exc_info)
        return json.dumps(event, default=str)


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Quoted as JSON, so that a user's text can neither start a line nor drive the terminal.
        details = (
            f"{key}={json.dumps(value, default=str)}" for key, value in _details(record).items()
        )
        head = self.formatTime(record, "%H:%M:%S"), f"{record.levelname.lower():7}"
        line = " ".join((*head, json.dumps(record.getMessage())[1:-1], *details))
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


def _details(record: logging.LogRecord) -> dict[str, object]:
    return {key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES}
