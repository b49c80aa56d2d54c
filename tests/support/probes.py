"""Look at a running server from outside."""

import socket
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from prometheus_client.parser import text_string_to_metric_families


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def eventually(condition, seconds=60):
    """The first true value of `condition`, which may fail to connect until then."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.1)
    raise AssertionError(f"still not so after {seconds} s")


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return response.read().decode()


def metric(server, name):
    """The sum over a metric's series."""
    families = text_string_to_metric_families(fetch(f"http://{server.http_address}/metrics"))
    values = [s.value for family in families for s in family.samples if s.name == name]
    assert values, f"{name} is not exposed"
    return sum(values)


def is_serving(server, service=""):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        reply = HealthStub(channel).Check(HealthCheckRequest(service=service), timeout=30)
    return reply.status == HealthCheckResponse.SERVING
