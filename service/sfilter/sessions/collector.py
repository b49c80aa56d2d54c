"""Python's garbage collector, set for a process that holds many sessions."""

import gc

# A group's step makes tens of thousands of objects, which all go without the collector's help.
_YOUNG_OBJECTS = 50_000


def calm_the_collector() -> None:
    """After start-up. A full collection would otherwise walk numba's many objects in a step."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
