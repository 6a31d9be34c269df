"""Measures an archive that has grown for years. Run it through `tests/bench aged`."""

import argparse
import json
import os
import statistics
import time
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import bill
import duckdb
import duckdb_extensions
from meter import MIB, SEALTRAIL, running
from sites import (
    DAY,
    DELAY_MS,
    KEY_ID,
    SECRET,
    TOKEN,
    Client,
    Cost,
    Plan,
    Site,
    client,
    use_made_up_credentials,
)

LOGINS_A_DAY, SEGMENTS_A_DAY, CHANGES_A_DAY = 1200, 21, 20
# The index of a search is as far behind as a schedule leaves it.
LAG = 300
PROBES = 7
MOST_MIB = 256
# As the viewer has them.
FACETS, FACET_ROWS = ["trail", "type", "action", "outcome", "actor", "source"], 20_000
COUNTS = (
    "SELECT type, strftime(timeStamp, '%Y-%m'), count(*) FROM {} WHERE kind = 'event' GROUP BY ALL"
)


def require(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise SystemExit(f"{what}: found {found}, and expected {expected}")


def spread(values: Iterable[float], digits: int = 0) -> str:
    ordered = sorted(values)
    least, middle, most = (
        f"{value:,.{digits}f}" for value in (ordered[0], statistics.median(ordered), ordered[-1])
    )
    return middle if least == most else f"{middle} ({least}–{most})"


def judged(holds: bool) -> str:
    return "met" if holds else "MISSED"


def evenly(items: list[Any], count: int) -> list[Any]:
    return items[:: max(1, len(items) // count)][:count]


def as_of(site: Site) -> str:
    return f"--as-of={datetime.fromtimestamp(site.facts()['until'], UTC).isoformat()}"


class Aged:
    """An archive that is kept a day short of its age, and a copy of it that gets the last day."""

    def __init__(self, binary: Path, home: Path, days: int) -> None:
        self.binary, self.days, self.home = binary, days, home / f"{days}-days"
        self.kept, self.today = Site(self.home / "kept"), Site(self.home / "today")

    def say(self, name: str, figures: str) -> None:
        print(f"{self.days} days: {name}: {figures}", flush=True)

    def keep_requests(self, name: str, costs: list[Cost]) -> None:
        with (self.home / f"{name}.log").open("w") as file:
            for cost in costs:
                requests = sorted(cost.requests, key=lambda it: it.came)
                for it in requests:
                    at = 1000 * (it.came - requests[0].came)
                    print(
                        f"{at:6.0f} ms", it.kind, it.target, it.status, it.up + it.down, file=file
                    )
                print(file=file)

    def report(self, name: str, cost: Cost) -> None:
        figures = f"{cost.seconds:.1f} s, {cost.cpu:.2f} s of CPU, "
        figures += f"{cost.peak:.0f} MiB ({judged(cost.peak < MOST_MIB)})"
        if cost.requests:
            self.keep_requests(name, [cost])
            down, up = sum(it.down for it in cost.requests), sum(it.up for it in cost.requests)
            figures += f", {len(cost.requests)} requests {dict(cost.kinds())}"
            figures += f", {down / MIB:.2f} MiB read, {up / MIB:.2f} MiB written"
        self.say(name, figures)

    def report_lookups(self, name: str, found: list[tuple[int, Cost]], allowed: int) -> None:
        costs = [cost for _, cost in found]
        self.keep_requests(name, costs)
        within = sum(len(cost.requests) <= allowed + 3 * rows for rows, cost in found)
        self.say(
            name,
            f"{spread(rows for rows, _ in found)} rows, "
            f"{spread(len(cost.requests) for cost in costs)} requests "
            f"({within} of {len(found)} within {allowed} and three a row), "
            f"{spread(cost.in_a_row() for cost in costs)} in a row, "
            f"{spread(1000 * cost.seconds / DELAY_MS for cost in costs)} round trips' time, "
            f"{spread((sum(it.down for it in cost.requests) / MIB for cost in costs), 2)} MiB read"
            + (f", {spread(cost.peak for cost in costs)} MiB" if costs[0].peak else ""),
        )

    def generate(self) -> None:
        now = int(time.time())
        if not self.kept.has("facts.json"):
            start = now // DAY * DAY - self.days * DAY
            middle = start + self.days * DAY // 2
            plan = Plan(
                start=start,
                # A login has three rows that name its person.
                people=self.days * LOGINS_A_DAY * 3 // 10,
                logins_a_day=LOGINS_A_DAY,
                segments_a_day=SEGMENTS_A_DAY,
                changes_a_day=CHANGES_A_DAY,
                imports=[start + (middle - start) * number // 4 for number in range(5)],
                misdated=start + self.days * DAY // 10,
            )
            self.kept.begin(plan)
        self.kept.grow(now - DAY - 2 * LAG)
        for trail in ["logins", "cases"]:
            sizes = self.kept.sizes(f"archive/{trail}", "*.parquet")
            events = sum(self.kept.facts()[trail]["days"].values())
            self.say(trail, f"{events:,} events, {len(sizes):,} segments, {sum(sizes):,} bytes")

    def index(self) -> None:
        self.kept.remove("index")
        with client(self.binary, self.kept, None) as folder:
            self.report("first index", folder.run("index"))
        sizes = self.kept.sizes("index")
        self.say("the index", f"{len(sizes):,} files, {sum(sizes):,} bytes")

    def verify(self) -> None:
        with client(self.binary, self.kept, None) as folder:
            heads = self.kept.folder / "heads.json"
            self.report("full verify", self.verified(folder, "--save", heads))

    def verified(self, on: Client, *words: object) -> Cost:
        cost, facts = on.run("verify", "--json", as_of(on.site), *words), on.site.facts()
        events = sum(sum(facts[trail]["days"].values()) for trail in ["logins", "cases"])
        require("verified events", json.loads(cost.output)["archived"], events)
        return cost

    def day(self) -> None:
        site = self.kept.copy("today")
        since = ["--since", site.folder / "heads.json", "--save", site.folder / "heads.json"]
        with client(self.binary, site) as s3:
            # The index was made in a folder, and its Iceberg table has to learn its new address.
            s3.run("index")
            self.report("index with nothing new", s3.run("index"))
        site.grow(site.facts()["until"] + DAY)
        with client(self.binary, site) as s3:
            self.report("a day's index", s3.run("index"))
            self.report("a day's verify --since", self.verified(s3, *since))

    def catch_up(self, lag: int) -> None:
        now = time.time()
        self.today.grow(now - lag)
        with client(self.binary, self.today, 0) as s3:
            s3.run("index")
        self.today.grow(now)

    def probes(self) -> dict[str, list[tuple[str, str, int]]]:
        """For each kind of lookup, some columns and values with the rows that they must find."""
        facts = self.today.facts()["logins"]
        people = sorted(facts["subjects"].items())
        # A login's three rows lie together, and no two of a signer's do.
        signed = round(self.days / 365)
        groups = {
            "a subject who logs in": [it for it in people if it[1] in (9, 12)],
            "a subject who signs once a year": [it for it in people if it[1] == max(1, signed)],
        }
        subjects: dict[str, list[tuple[str, str, int]]] = {
            name: [("subject", person, rows) for person, rows in evenly(group, 2 * PROBES)]
            for name, group in groups.items()
        }
        return subjects | {"an id": [("id", it, 1) for it in evenly(facts["ids"], 2 * PROBES)]}

    def query(self, s3: Client, *words: object) -> tuple[int, Cost]:
        cost = s3.run("query", "--trail=logins", "--format=jsonl", *words)
        return cost.output.count("\n"), cost

    def cold(self) -> None:
        self.catch_up(LAG)
        facts = self.today.facts()["logins"]
        with client(self.binary, self.today) as s3:
            # The first search of all has to start the access trail.
            self.query(s3, "--id=none")
            for name, probes in self.probes().items():
                found = [self.query(s3, f"--{it}={value}") for it, value, _ in probes[::2]]
                require(name, [rows for rows, _ in found], [rows for *_, rows in probes[::2]])
                self.report_lookups(f"query, {name}", found, 100)

            for words in ["--limit=5", "--limit=5 --newest-first"]:
                rows, cost = self.query(s3, *words.split())
                require(words, rows, 5)
                self.report(f"query {words}", cost)

            before = time.time()
            rows, cost = self.query(s3, "--from=1h")
            most, least = (
                sum(it >= 1e6 * (now - 3600) for it in facts["latest"])
                for now in (before, time.time())
            )
            require("the last hour", rows, min(max(rows, least), most))
            self.report("query --from=1h", cost)

            first = datetime.now(UTC).date() - timedelta(self.days // 2 + 15)
            month = [str(first + timedelta(number)) for number in range(30)]
            rows, cost = self.query(s3, f"--from={month[0]}", f"--to={month[-1]}")
            require("a month", rows, sum(facts["days"].get(day, 0) for day in month))
            self.report("query of a month", cost)

    def scan(self) -> None:
        with client(self.binary, self.today) as s3:
            # Every row group has both values, and no row has.
            rows, cost = self.query(s3, "--type=BANKID_INIT", "--outcome=success")
            require("a contradiction", rows, 0)
            self.report("query that reads all days", cost)

    def warm(self) -> None:
        self.catch_up(LAG)
        facts, words = self.today.facts(), ["serve", "--listen", "127.0.0.1:0"]
        with client(self.binary, self.today) as s3, running(s3.scratch, *s3.words(*words)) as serve:
            url = serve.url_after("listening on ")

            def ask(route: str, body: object = None) -> Any:
                data = None if body is None else json.dumps(body).encode()
                request = urllib.request.Request(url + route, data)
                request.add_header("Authorization", f"Bearer {TOKEN}")
                request.add_header("Content-Type", "application/json")
                with urllib.request.urlopen(request) as reply:
                    return json.load(reply)

            def count_events(search: str) -> int:
                return len(ask(f"/v1/events?trail=logins&{search}")["events"])

            def count_entries(case: str) -> int:
                return len(ask(f"/api/v1/zaken/{case}/audittrail"))

            def first_page() -> int:
                search = "kind=event&order=newest"
                ask("/v1/me")
                counts = ask(f"/v1/histogram?trail=logins&{search}")["counts"]
                require("the histogram", sum(counts), sum(facts["logins"]["days"].values()))
                return count_events(f"{search}&limit=50&cursor=")

            def week(ago: int) -> int:
                """What the viewer asks for a week that ended this many days ago."""
                days = [str(datetime.now(UTC).date() - timedelta(ago + it)) for it in range(7)]
                search = {"trail": "*", "from": days[-1], "to": days[0]}
                trails = [facts["logins"]["days"], facts["cases"]["days"]]
                events = sum(trail.get(day, 0) for trail in trails for day in days)
                require("a week's bars", sum(ask("/v1/histogram", search)["counts"]), events)
                facets = ask("/v1/counts", search | {"by": FACETS, "limit": 7, "most": FACET_ROWS})
                require("a week's facets", facets["total"], min(events, FACET_ROWS))
                return len(ask("/v1/events", search | {"order": "newest", "limit": 50})["events"])

            # Each is warmed by other values than it is measured with.
            lookups: dict[str, list[tuple[Callable[[], int], int]]] = {
                name: [(partial(count_events, f"{it}={value}"), rows) for it, value, rows in probes]
                for name, probes in self.probes().items()
            }
            cases = evenly(sorted(facts["cases"]["subjects"].items()), 2 * PROBES)
            lookups["a ZGW case"] = [(partial(count_entries, it), rows) for it, rows in cases]
            lookups["the viewer's first page"] = [(first_page, 50)] * 2 * PROBES
            weeks = evenly(list(range(1, self.days - 7)), 2 * PROBES)
            lookups["a week's first page and facets"] = [(partial(week, it), 50) for it in weeks]
            for name, asks in lookups.items():
                for look, rows in asks[::2]:
                    require(name, look(), rows)
                found = [s3.watch(look) for look, _ in asks[1::2]]
                require(name, [rows for rows, _ in found], [rows for _, rows in asks[1::2]])
                self.report_lookups(f"serve, {name}", found, 10)
            # Its caches take many more lookups to fill.
            people = facts["logins"]["subjects"]
            for turn in [1, 2, 3]:
                with ThreadPoolExecutor(4) as pool:
                    counts = pool.map(count_events, [f"subject={person}" for person in people])
                    require("all watched subjects", list(counts), list(people.values()))
                serve.sample()
                figures = f"{serve.peak:.0f} MiB ({judged(serve.peak < MOST_MIB)})"
                self.say(f"serve after {turn * len(people)} more lookups, four at a time", figures)

    def counted(self, on: Client, view: str, *words: str) -> tuple[list[Any], float]:
        engine = duckdb.connect(config={"autoinstall_known_extensions": False})
        for name in ["httpfs", "avro", "iceberg"]:
            duckdb_extensions.import_extension(name, con=engine)
            engine.execute(f"LOAD {name}")
        # Making a view reads files, which the query is not to find in a cache.
        engine.execute("SET enable_external_file_cache = false; SET TimeZone = 'UTC'")
        if on.endpoint:
            engine.execute(
                f"CREATE SECRET (TYPE s3, KEY_ID '{KEY_ID}', SECRET '{SECRET}', URL_STYLE 'path', "
                f"ENDPOINT '{on.endpoint.removeprefix('http://')}', USE_SSL false)"
            )
            # A thread waits for one request at a time, so the glob needs more than there are cores.
            engine.execute("SET threads = 16")
        engine.execute(on.run("sql", "--engine=duckdb", "--trail=logins", *words).output)
        before = time.process_time()
        rows, cost = on.watch(lambda: engine.execute(COUNTS.format(view)).fetchall())
        cpu = time.process_time() - before
        found, expected = Counter[str](), Counter[str]()
        for _, month, count in rows:
            found[month] += count
        for day, count in on.site.facts()["logins"]["days"].items():
            expected[day[:7]] += count
        require(f"DuckDB on {view}", found, expected)
        figures = f"{cost.seconds:.2f} s, {cpu:.2f} s of CPU, {len(cost.requests)} requests"
        self.say(f"DuckDB on {view}, {'S3' if on.s3 else 'folder'}", figures)
        return sorted(rows), cost.seconds

    def duckdb(self, with_glob: bool) -> None:
        self.catch_up(0)
        for site, delay in [(self.kept, None), (self.today, DELAY_MS)]:
            with client(self.binary, site, delay) as on:
                counts, fast = self.counted(on, "logins_indexed", "--iceberg")
                if with_glob:
                    plain, slow = self.counted(on, "logins")
                    require("the counts on Iceberg", counts, plain)
                    times = slow / fast
                    self.say("Iceberg against the glob", f"{times:.0f} ({judged(times >= 20)})")


def main() -> None:
    steps = "generate,index,verify,day,cold,warm,scan,duckdb,quiet,busy"
    parser = argparse.ArgumentParser("tests/bench aged", description=__doc__)
    parser.add_argument(
        "--days",
        type=lambda text: [int(word) for word in text.split(",")],
        default=[365, 3650],
        help="the age of each archive, at least 30; DuckDB's glob is tried up to 365",
    )
    parser.add_argument(
        "--steps",
        default=steps,
        help="some of %(default)s; up to `day`, each needs what those before it have left",
    )
    parser.add_argument("--busy-events", type=int, default=3_000_000)
    parser.add_argument("--binary", type=Path, default=SEALTRAIL, help="another build to measure")
    parser.add_argument(
        "--home",
        type=Path,
        default=Path(os.environ["TEST_TOOLS"], "aged"),
        help="where the archives and each step's requests are kept",
    )
    arguments = parser.parse_args()
    binary, home = arguments.binary.resolve(), arguments.home.resolve()
    wanted = arguments.steps.split(",")
    if not set(wanted) <= set(steps.split(",")):
        parser.error(f"--steps takes {steps}")
    if min(arguments.days) < 30:
        parser.error("--days must be at least 30")
    use_made_up_credentials()
    for days in arguments.days:
        aged = Aged(binary, home, days)
        plan: list[tuple[str, Callable[[], None], str]] = [
            ("generate", aged.generate, ""),
            ("index", aged.index, "kept/facts.json"),
            ("verify", aged.verify, "kept/index"),
            ("day", aged.day, "kept/heads.json"),
            ("cold", aged.cold, "today/facts.json"),
            ("warm", aged.warm, "today/facts.json"),
            ("scan", aged.scan, "today/facts.json"),
            ("duckdb", partial(aged.duckdb, days <= 365), "today/facts.json"),
        ]
        for step, act, needs in plan:
            if step in wanted:
                if needs and not (aged.home / needs).exists():
                    parser.error(f"`{step}` needs the steps before it, for {aged.home / needs}")
                act()
    if "quiet" in wanted:
        bill.quiet(binary, home, LOGINS_A_DAY)
    if "busy" in wanted:
        bill.busy(binary, home, arguments.busy_events)


if __name__ == "__main__":
    main()
