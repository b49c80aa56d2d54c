"""Kill a loaded server with SIGKILL many times, and audit every session afterwards."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial

from rich.console import Console
from rich.progress import Progress

from benchmarks.serving import save, scratch_folder, store_in
from tests.support.kills import survive_kills
from tests.support.postgres import running_postgres

STORES = ("sqlite", "postgresql")


@contextmanager
def empty_store(kind: str) -> Iterator[str]:
    if kind == "sqlite":
        with scratch_folder() as folder:
            yield store_in(folder)
    else:
        with running_postgres() as postgres:
            yield postgres.new_database()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="for each store")
    parser.add_argument("--stores", nargs="+", choices=STORES, default=STORES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    audits = {}
    with Progress(console=Console(stderr=True), transient=True) as progress:
        for kind in options.stores:
            advance = partial(progress.advance, progress.add_task(kind, total=options.kills))
            with empty_store(kind) as url:
                audits[kind] = survive_kills(url, options.kills, options.seed, advance)
    for kind, audit in audits.items():
        figures = ", ".join(f"{name} {count}" for name, count in asdict(audit).items())
        print(f"{kind}, {options.kills} kills: {figures}")
    save("faults", {"options": vars(options), **{k: asdict(v) for k, v in audits.items()}})
    return 0 if all(audit.is_clean for audit in audits.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
