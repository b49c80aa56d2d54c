from types import SimpleNamespace

import pytest

from sfilter.server.access import Right
from sfilter.server.call import Call, Route
from sfilter_api.errors import UnavailableError


@pytest.mark.parametrize("is_loop", [True, False])
def test_a_request_that_arrives_once_the_drain_has_begun_is_not_run(is_loop):
    draining = []

    def stream():
        draining.append(True)
        yield b"counts"

    def check_open():
        if draining:
            raise UnavailableError("the server is shutting down")

    handler = SimpleNamespace(request_streaming=True, request_deserializer=bytes)
    route = Route("Step", handler, None, Right.WRITE, is_loop=is_loop)
    call = Call(route, stream(), SimpleNamespace(cancel=None), check_open)
    with pytest.raises(UnavailableError, match="shutting down"):
        next(call.argument())
