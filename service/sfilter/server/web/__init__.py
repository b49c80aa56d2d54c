"""The HTTP port: `/metrics` and the read-only live page."""

from sfilter.server.web.server import WebServer

__all__ = ["WebServer"]
