"""The docs' tables of what `grids`, `contingencies`, `hours`, `nets`, `families`, `hulls` and `models` measured."""

from typing import Any

from jobs.measure import DOCS, RAW, RESULTS, duration, figure, load, replace_section, table

Results = dict[str, Any]
_PAGE = DOCS / "performance.md"
_SCREENS = {"loading": "`loading`", "contains": "`contains`", "loading-10": "`loading`, k = 10"}
_SCREENS |= {"margin": "`margin`", "shoot": "`shoot`"}
_CLOUDS = {"20": "20,000 x 20", "50": "200,000 x 50", "100": "1,000,000 x 100", "784": "60,000 x 784"}


def _race(work: str, peer: str, ours: float, theirs: float) -> list[str]:
    return [work, duration(ours), peer, duration(theirs), f"{figure(theirs / ours)}x"]


def _races(rows: list[list[str]]) -> str:
    return table(["Work", "distmem", "Peer", "Its time", "Ratio"], rows)


def _commands(runs: dict[str, Results]) -> str:
    rows = [
        [work, duration(run["seconds"]), f"{max(run['client'], run['worker']) / 1e9:.2f} GB"]
        for work, run in runs.items()
    ]
    return table(["Command", "Time", "The largest process"], rows)


def _screening(results: Results, cases: dict[str, str]) -> str:
    rows = []
    for case, label in cases.items():
        rates = results[case]["rates"]
        ratios = (f"{figure(rates[query] / rates['every_pair'])}x" for query in _SCREENS)
        rows.append([label, f"{results[case]['rows']:,}", figure(rates["loading"]), *ratios])
    return table(["Buses", "Rows", "Schedules a second", *_SCREENS.values()], rows)


def _contingencies(grids: Results, results: Results) -> None:
    rates = [grids[case]["rates"] for case in ("118", "300", "1354", "2869", "9241")]
    shares = [each[f"all/{query}"] / each[query] for each in rates for query in _SCREENS]
    listed = results["listed"]
    text = (
        f'With `"all"`, these queries run at {figure(min(shares))} to {figure(max(shares))} times those rates. '
        f"`case_ACTIVSg2000` has {listed['outages']['whole']:,} contingencies with its whole list and its parallel "
        f"circuits.\nUnder them, `loading` answers {figure(listed['rates']['whole'])} dispatches a second, against "
        f"{figure(listed['rates']['singles'])} under the list's {listed['outages']['singles']:,} meshed branches alone."
    )
    replace_section(_PAGE, "radial", text)
    rows = []
    for n_buses in (1354, 2869, 9241):
        run = results[f"n-2-{n_buses}"]
        ours, theirs = run["rates"].values()
        rows.append([f"{n_buses:,}", f"{run['rows']:,}", figure(ours), figure(theirs), f"{figure(ours / theirs)}x"])
    replace_section(_PAGE, "doubles", table(["Buses", "Rows", "`loading`", "The peer", "Ratio"], rows))


def _grids(results: Results) -> None:
    contingencies = load(RESULTS / "contingencies.json")
    _contingencies(results, contingencies)
    sizes = {case: f"{int(case):,}" for case in ("118", "300", "1354", "2869", "9241")}
    replace_section(_PAGE, "grids", _screening(results, sizes))
    replace_section(RAW, "tight-grids", _screening(results, {f"{n}-tight": sizes[n] for n in ("1354", "9241")}))
    rates = {label: results[case]["rates"]["lightsim2grid"] for case, label in sizes.items()}
    rows = [[label, figure(rate)] for label, rate in rates.items() if rate]
    replace_section(RAW, "lightsim", table(["Buses", "lightsim2grid's schedules a second"], rows))
    runs = {
        "`build`, 9,241 buses": results["9241"]["build"],
        f"`build`, 78,484 buses, {results['78484']['rows']:,} rows": results["78484"]["build"],
        "`loading`, 8,760 schedules of those": results["78484"]["query"],
        '`build`, 9,241 buses, `"n-2"`': contingencies["year"]["build"],
        "`loading`, 8,760 schedules of that": contingencies["year"]["query"],
    }
    replace_section(_PAGE, "large-grids", _commands(runs))
    rows = [
        _race(f"secure dispatch, {n:,} buses", "HiGHS, adding rows", *results[f"dispatch-{n}"]["solve"].values())
        for n in (500, 1354, 2869)
    ]
    replace_section(_PAGE, "dispatch", _races(rows))


def _hours(results: Results) -> None:
    seconds = results["ratings"]["seconds"]
    labels = {"fixed": "the case's own", "array": "an array", "frame": "a pandas frame"}
    rows = [
        [label, duration(seconds[name]), figure(seconds["fixed"] / seconds[name])] for name, label in labels.items()
    ]
    replace_section(_PAGE, "hourly-ratings", table(["Ratings", "Time", "Share of the rate at fixed ratings"], rows))
    rows = []
    for n_buses in (118, 500, 1354, 2000, 2869):
        run = results[f"dispatch-{n_buses}"]
        ours, *peers = run["seconds"].values()
        cells = (cell for theirs in peers for cell in (duration(theirs), f"{figure(theirs / ours)}x"))
        rows.append([f"{n_buses:,}", f"{run['scale']:.2f}", duration(ours), *cells])
    heads = ["Buses", "Scale", "distmem", "HiGHS", "Ratio", "HiGHS, screening 32 hours at once", "Ratio"]
    replace_section(_PAGE, "hourly-dispatch", table(heads, rows))


def _nets(results: Results) -> None:
    years = {code: year for code, year in results.items() if "steps" in year}
    rows = [
        _race(f"`{code}`, {year['outages']:,} outages", "`run_contingency`", year["distmem"], year["run_contingency"])
        for code, year in years.items()
    ]
    hosting = results["hosting"]
    capacity = f"The hosting capacity of all {hosting['buses']:,} buses of `case_ACTIVSg2000` takes one `shoot`"
    replace_section(_PAGE, "nets", f"{_races(rows)}\n\n{capacity} of {duration(hosting['seconds'])}.")


def _families(results: Results) -> None:
    small, reduce, shadow, year = (results[name] for name in ("small", "reduce", "shadow", "year"))
    schedules = year["schedules"]
    rows = [
        _race("`reduce`, an hour of 12,000 x 13", "Clarkson on HiGHS", reduce["distmem"], reduce["clarkson"]),
        _race(
            "`contains`, 10 million schedules, the reduced year", "pandas", schedules["distmem"], schedules["pandas"]
        ),
        _race("`shadow`, an hour of the Core region", "pypoman", shadow["distmem"], shadow["pypoman"]),
        _race(
            "build, `reduce`, box and volume, 500 hours of 30 x 3",
            "`linprog` and qhull",
            small["distmem"],
            small["qhull"],
        ),
    ]
    replace_section(_PAGE, "families", _races(rows))
    works = {"build": "`build`", "reduce": "`reduce`", "box": "`box`, of the reduced year"}
    works["contains"] = "`contains`, a schedule for each hour"
    replace_section(_PAGE, "year", _commands({work: year[name] for name, work in works.items()}))


def _hulls(results: Results) -> None:
    rows = []
    for case, shape in _CLOUDS.items():
        for kind, label in (("fresh", "fresh"), ("near", "near the boundary")):
            rates = results[case][kind]
            ratios = (f"{figure(rates[query] / rates['working_set'])}x" for query in ("combination", "contains"))
            rows.append([shape, label, figure(rates["combination"]), *ratios])
    header = ["Points", "Queries", "Mixes a second", "`combination`", "`contains`"]
    notes = (
        f"\n\nSciPy's `linprog` answers {figure(results['20']['fresh']['linprog'])} queries a second on the smallest. "
        f"`reduce` finds the {results['reduce']['kept']:,} extreme points of 100,000 x 8 in "
        f"{duration(results['reduce']['distmem'])}."
    )
    replace_section(_PAGE, "hulls", table(header, rows) + notes)
    rows = [
        [shape, figure(rates["distmem"]), f"{figure(rates['distmem'] / rates['linprog'])}x"]
        for shape, rates in (("20,000 x 10", results["envelope-10"]), ("100,000 x 20", results["envelope-20"]))
    ]
    rates = results["leave-one-out"]
    notes = (
        f"\n\n`leave_one_out` on 20,000 x 20 answers {figure(rates['leave_one_out'])} points a second. "
        f"In the same run, `combination` answers {figure(rates['combination'])} fresh draws."
    )
    replace_section(_PAGE, "envelope", table(["Points", "Queries a second", "Against `linprog`"], rows) + notes)
    runs = {f"`{name}`, {int(n):,} x 50": run for n, each in results["many"].items() for name, run in each.items()}
    replace_section(RAW, "large-hulls", _commands(runs))


def _tables(results: Results) -> None:
    rows = [
        [f"{int(n):,} x 14", f"`{query}`", duration(seconds["bare"]), duration(seconds["table"])]
        for n in ("200", "20000")
        for query, seconds in results[n].items()
    ]
    replace_section(_PAGE, "tables", table(["Polytope", "Query", "The bare call", "`table`"], rows))


def _models(results: Results) -> None:
    rows = [
        _race(f"flux variability of {name}, at {float(share):.0%}", "cobrapy", run["distmem"], run["cobrapy"])
        for name in ("iJO1366", "Recon1")
        for share, run in results[name].items()
    ]
    sides, inside, build = (results[name] for name in ("Recon3", "contains", "build"))
    drawn, rounding = results["sample"], results["polyround"]["seconds"]
    rows += [
        _race("the ranges of 500 of Recon3's fluxes", "warm HiGHS", sides["distmem"], sides["highs"]),
        _race("`contains`, 256 points, 5,253,600 x 19,900", "SciPy", inside["distmem"], inside["scipy"]),
    ]
    notes = (
        f"\n\nRecon3 has 13,543 reactions. `distmem build` takes {duration(build['seconds'])} and "
        f"{build['client'] / 1e6:.0f} MB of memory for it, and the store {build['disk'] / 1e6:.1f} MB. An `edit` takes "
        f"{duration(build['edit'])}.\n\n1,000 trusted samples of iJO1366 take {duration(drawn['distmem'])}, with the "
        f"rounding, and are worth {drawn['ess']:.0f} independent ones. Given that rounding, hopsy would need "
        f"{duration(drawn['ess'] / drawn['hopsy'])} for as many. PolyRound's own, on GLPK, "
        + (f"takes {duration(rounding)}." if rounding else "had not ended after 15 minutes.")
    )
    replace_section(_PAGE, "models", _races(rows) + notes)


def _knock_outs(results: Results) -> None:
    singles = {name: results[name] for name in ("iJO1366", "Recon1")}
    rows = [
        _race(f"the {run['count']:,} knock-outs of {name}", "cobrapy", run["distmem"], run["cobrapy"])
        for name, run in singles.items()
    ]
    with_points = " and ".join(duration(run["with_points"]) for run in singles.values())
    pairs = results["pairs"]
    notes = (
        f"\n\nWith their points and proofs, they take {with_points}. All {pairs['count']:,} pairs of iJO1366 take "
        f"{duration(pairs['seconds'])} as a whole command, from Parquet to Parquet, on two workers of 3 GB. Its "
        f"largest process has {max(pairs['client'], pairs['worker']) / 1e9:.2f} GB."
    )
    replace_section(_PAGE, "knock-outs", _races(rows) + notes)


def _headlines(grids: Results, families: Results, hulls: Results, models: Results, contains: float) -> str:
    grid, hour, hull = grids["9241"]["rates"], families["reduce"], hulls["50"]["near"]
    model = models["iJO1366"]["0.9"]
    rows = [
        (
            "N-1 screening of a 9,241-bus grid",
            "a compiled loop over every outage",
            grid["loading"] / grid["every_pair"],
        ),
        ("The rows that matter in an hour of 12,000", "Clarkson's method on HiGHS", hour["clarkson"] / hour["distmem"]),
        ("Distances to 200,000 points in 50 dimensions", "SciPy's `nnls`", hull["combination"] / hull["working_set"]),
        ("The flux variability of iJO1366, at 90%", "cobrapy", model["cobrapy"] / model["distmem"]),
        ("`contains`, 1,000,000 random rows in 100 dimensions", "blocked NumPy", contains),
    ]
    return table(["Work", "Peer", "Times faster"], [[work, peer, figure(ratio)] for work, peer, ratio in rows])


def write(contains: float) -> None:
    """`contains` is the headline ratio of dense rows."""
    results = [load(RESULTS / f"{name}.json") for name in ("grids", "families", "hulls", "models")]
    for report, own in zip((_grids, _families, _hulls, _models), results, strict=True):
        report(own)
    _knock_outs(load(RESULTS / "knock_outs.json"))
    _hours(load(RESULTS / "hours.json"))
    _nets(load(RESULTS / "nets.json"))
    _tables(load(RESULTS / "tables.json"))
    grids, families, hulls, models = results
    paper = f"On two cores, `contains` is {figure(contains)} times as fast as blocked NumPy on such rows"
    replace_section(DOCS.parent / "README.md", "paper", f"{paper}, and gives the same answers.")
    replace_section(DOCS.parent / "README.md", "headlines", _headlines(grids, families, hulls, models, contains))
