"""What a step of the loop costs PostgreSQL, beside what it costs the server.

Default RGE sessions run through a real server. The ratio of the two CPU times is the number of
busy server cores that one core of PostgreSQL keeps up with.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.capacity import drive
from benchmarks.serving import cpu_seconds, rge_spec, save
from sfilter_client import Client
from tests.support.postgres import run_sql, running_postgres
from tests.support.servers import ServerProcess


def family_cpu_seconds(parent: psutil.Process) -> float:
    """Of a process and its children, living or ended."""
    times = parent.cpu_times()
    living = sum(map(cpu_seconds, [parent, *parent.children()]))
    return float(living + times.children_user + times.children_system)


def number(url: str, expression: str) -> float:
    return float(run_sql(url, f"SELECT {expression}")[0][0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=8)
    parser.add_argument("--steps", type=int, default=400, help="in each session")
    parser.add_argument("--snapshot-every", type=int, default=100)
    options = parser.parse_args()

    with running_postgres() as postgres:
        url = postgres.new_database()
        with (
            ServerProcess(url, "--snapshot-every", options.snapshot_every) as server,
            Client(server.address) as client,
            ThreadPoolExecutor(options.sessions) as pool,
        ):

            def totals() -> dict[str, float]:
                return {
                    "server_cpu_ms": 1000 * cpu_seconds(psutil.Process(server.process.pid)),
                    "postgres_cpu_ms": 1000 * family_cpu_seconds(psutil.Process(postgres.pid)),
                    "wal_bytes": number(url, "pg_current_wal_lsn() - '0/0'"),
                    "table_bytes": number(
                        url,
                        "pg_total_relation_size('sfilter_observations')"
                        " + pg_total_relation_size('sfilter_suggestions')",
                    ),
                }

            opened = [client.create_session(f"q{n}", rge_spec(n)) for n in range(options.sessions)]
            before = totals()
            list(pool.map(drive, opened, [options.steps] * options.sessions))
            after = totals()
            snapshot = number(url, "coalesce(avg(length(snapshot)), 0) FROM sfilter_snapshots")

    steps = options.sessions * options.steps
    per_step = {name: (after[name] - before[name]) / steps for name in after}
    ratio = per_step["server_cpu_ms"] / per_step["postgres_cpu_ms"]
    print("Each step:", ", ".join(f"{name} {value:.4g}" for name, value in per_step.items()))
    print(f"One core of PostgreSQL keeps up with {ratio:.1f} of servers")
    print(f"A snapshot is {snapshot / 1000:.0f} kB")
    results = {"per_step": per_step, "cpu_ratio": ratio, "snapshot_bytes": snapshot}
    save("postgres", {"options": vars(options), **results})


if __name__ == "__main__":
    main()
