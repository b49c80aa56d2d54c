"""The protocol's fixed limits, which clients keep to and servers enforce."""

MAX_REQUEST_BYTES = 32 * 2**20
MAX_SPEC_BYTES = 2**20
MAX_BATCH = 100_000
MAX_REQUEST_ID_LENGTH = 128
MAX_SESSIONS_PAGE = 1000
MAX_HISTORY_PAGE = 10_000
MAX_PREDICTIONS = 10_000
