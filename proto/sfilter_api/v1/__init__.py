"""Version 1 of the protocol. Regenerate the stubs with `python proto/generate.py`."""
