"""Importing this loads all that a server needs, once for every `ForkedServer`."""

import gc
from importlib import import_module

from sfilter.estimator import warm_up

for module in ("pytest", "sfilter.cli", "sfilter.server.process", "sfilter.storage.postgres"):
    import_module(module)
warm_up()
gc.freeze()
