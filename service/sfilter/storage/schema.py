"""The tables, their format version, and the way from each format to the next."""

from collections.abc import Collection, Mapping

from sfilter.storage.base import StoreError
from sfilter.storage.database import Transaction

# MIGRATIONS[n] turns format n into format n + 1; format 0 is an empty database. A released entry
# is never edited. Each database fills in {float64}, {bytes}, {name} and {clustered}, and
# SQLite turns a statement that starts with {postgres_only} into a comment.
# Keys and request ids are UTF-8 bytes because PostgreSQL's text cannot hold every character.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE sfilter_format (version INTEGER NOT NULL)",
        "INSERT INTO sfilter_format VALUES (0)",
        """CREATE TABLE sfilter_sessions (
            id BIGINT PRIMARY KEY,
            name {name} NOT NULL UNIQUE,
            spec TEXT NOT NULL,
            revision BIGINT NOT NULL,
            observations BIGINT NOT NULL,
            shots BIGINT NOT NULL,
            suggested BIGINT NOT NULL,
            created_us BIGINT NOT NULL,
            last_observed_us BIGINT,
            request {bytes} NOT NULL
        )""",
        """CREATE TABLE sfilter_observations (
            session BIGINT NOT NULL REFERENCES sfilter_sessions (id) ON DELETE CASCADE,
            number BIGINT NOT NULL,
            t {float64} NOT NULL,
            theta {float64} NOT NULL,
            shots BIGINT NOT NULL,
            zeros BIGINT NOT NULL,
            experiment BIGINT NOT NULL,
            key {bytes} NOT NULL,
            PRIMARY KEY (session, number)
        ) {clustered}""",
        """CREATE TABLE sfilter_suggestions (
            session BIGINT NOT NULL REFERENCES sfilter_sessions (id) ON DELETE CASCADE,
            experiment BIGINT NOT NULL,
            t {float64} NOT NULL,
            theta {float64} NOT NULL,
            shots BIGINT NOT NULL,
            request {bytes} NOT NULL,
            outstanding BOOLEAN NOT NULL,
            PRIMARY KEY (session, experiment)
        ) {clustered}""",
        """CREATE TABLE sfilter_snapshots (
            session BIGINT PRIMARY KEY REFERENCES sfilter_sessions (id) ON DELETE CASCADE,
            observations BIGINT NOT NULL,
            snapshot {bytes}
        )""",
    ),
    (
        "ALTER TABLE sfilter_observations ADD COLUMN with_next BOOLEAN NOT NULL DEFAULT FALSE",
        # With a default, a server of format 1 that still runs could go on adding observations.
        "{postgres_only} ALTER TABLE sfilter_observations ALTER COLUMN with_next DROP DEFAULT",
        "ALTER TABLE sfilter_observations ADD COLUMN clock {float64}",
        # JSON, for the fields that have no column, so that a new outcome needs no migration.
        "ALTER TABLE sfilter_observations ADD COLUMN extra TEXT",
        "ALTER TABLE sfilter_suggestions ADD COLUMN extra TEXT",
        # The experiment id or key of an endless session's row. Other rows pay for no index.
        "ALTER TABLE sfilter_observations ADD COLUMN identity {bytes}",
        "CREATE INDEX sfilter_identities ON sfilter_observations (identity)"
        " WHERE identity IS NOT NULL",
        # A query for `session + 0` cannot use the primary key, which would walk the whole session.
        "CREATE INDEX sfilter_outstanding ON sfilter_suggestions ((session + 0)) WHERE outstanding",
    ),
)

KEYED_ANSWER = "identity IS NOT NULL AND experiment > 0 AND length(key) > 0"
"""A row of an endless session whose key is not its `identity`, since it has an id too."""

# These need no new format, because a release that does not know an index still keeps it up.
_INDEXES = {"sfilter_keys": f"sfilter_observations (key, (session + 0)) WHERE {KEYED_ANSWER}"}


# Nor does this cache. A release without it refuses a subject or a tolerance, and deletes cascade.
_RESULTS = """CREATE TABLE sfilter_results (
    session BIGINT PRIMARY KEY REFERENCES sfilter_sessions (id) ON DELETE CASCADE,
    observations BIGINT NOT NULL,
    result TEXT
)"""


def read_format(transaction: Transaction, tables: Collection[str], description: str) -> int:
    """The format of the store made of `tables`. Refuses a foreign or a newer one."""
    if not tables:
        return 0
    marks = transaction.query("SELECT * FROM sfilter_format") if "sfilter_format" in tables else []
    version = marks[0][0] if len(marks) == 1 else None
    if not isinstance(version, int) or version < 1:
        raise StoreError(f"{description} holds tables that are not sfilter's; it was left as it is")
    if version > len(MIGRATIONS):
        raise StoreError(
            f"{description} has format {version}, from a newer sfilter; this one reads up to"
            f" format {len(MIGRATIONS)}. It was left as it is: upgrade sfilter"
        )
    return version


def migrate(transaction: Transaction, version: int, dialect: Mapping[str, str]) -> None:
    """Bring a store of format `version` up to date."""
    for reached, statements in enumerate(MIGRATIONS[version:], start=version + 1):
        for statement in statements:
            transaction.execute(statement.format_map(dialect))
        transaction.execute("UPDATE sfilter_format SET version = ?", reached)


def add_derived(transaction: Transaction, existing: Collection[str]) -> None:
    """The indexes and the cache. IF NOT EXISTS would lock the tables at every start."""
    if "sfilter_results" not in existing:
        transaction.execute(_RESULTS)
        transaction.execute(
            "INSERT INTO sfilter_results"
            " SELECT id, 0, NULL FROM sfilter_sessions WHERE spec LIKE ? OR spec LIKE ?",
            '%"subject":%',
            '%"tolerance":%',
        )
    for name in _INDEXES.keys() - existing:
        transaction.execute(f"CREATE INDEX {name} ON {_INDEXES[name]}")
