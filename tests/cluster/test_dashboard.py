"""The scheduler's pages and the performance report, in a real browser."""

import os
import re
import shutil
from urllib.request import urlopen

import dask
import distributed
import numpy as np
import pytest
from scipy import sparse

import distmem
from distmem.cluster.job import Job
from tests import brute
from tests.grids import random_case
from tests.processes import A, X, b, check_zarr, wait_for

HOSTILE = "<img src=x onerror=alert(1)> & <b>bold.npy"


def fetch(url):
    with urlopen(url) as response:
        return response.read().decode()


@pytest.fixture
def browser():
    """A page, and the list of requests that it tried to send beyond this machine."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    outside = []

    def route(route):
        if re.match(r"http://127\.0\.0\.1:|file:|data:", route.request.url):
            return route.continue_()
        outside.append(route.request.url)
        route.abort()

    with playwright.sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        chromium = driver.chromium.launch(executable_path=program, args=flags)
        page = chromium.new_page()
        page.route("**/*", route)
        yield page, outside
        chromium.close()


def newest_job(page, url):
    """Read in one go, since the page reloads itself."""
    page.goto(url)
    return page.locator("section").first.evaluate(
        """job => ({
            ...Object.fromEntries([...job.querySelectorAll("dt")].map(t => [t.innerText, t.nextSibling.innerText])),
            name: job.querySelector("h2").innerText,
            store: job.querySelector(".store").innerText,
            state: job.querySelector(".state").innerText,
            progress: job.querySelector("progress").value,
            stages: [...job.querySelectorAll(".stages td:last-child")].map(cell => parseFloat(cell.innerText)),
            shards: [...job.querySelectorAll(".shards th")].map(cell => cell.innerText),
            foreign: document.querySelectorAll("img, b, script").length,
        })"""
    )


def test_the_page_follows_a_job_and_the_report_opens_offline(batch, processes, browser):
    page, outside = browser
    gate = processes.gate(r"facet/c\.9$")
    os.rename("x.npy", HOSTILE)
    scheduler = processes.scheduler()
    processes.worker(scheduler, env=gate.env)
    options = ("-o", "out.zarr", "--scheduler", scheduler.address, "--report", "report.html")
    job = processes.distmem("contains", "p.zarr", HOSTILE, *options)
    wait_for(gate.held, job)
    url = f"{scheduler.http}/distmem"
    wait_for(lambda: "<dd>900 of 1,150" in fetch(url), job)

    shown = newest_job(page, url)
    inside = brute.contains(A, b, X[:900]).sum()
    assert (shown["name"], shown["state"], shown["foreign"]) == (f"contains {HOSTILE}", "running", 0)
    assert shown["store"] == str(batch / "p.zarr")
    assert shown["progress"] == pytest.approx(900 / 1150)
    assert re.fullmatch(r"[\d,]+ / s", shown["rate"]) and re.fullmatch(r"\d+:\d\d:\d\d", shown["time left"])
    assert (shown["inside"], shown["outside"]) == (str(inside), str(900 - inside))
    assert sum(shown["stages"]) == pytest.approx(100, abs=0.5)
    assert shown["shards"] == ["several in one pass"]
    assert fetch(f"{scheduler.http}/health") == "ok"

    page.goto(f"{scheduler.http}/individual-progress")
    names = (
        "window.Bokeh?.documents[0] && [...Bokeh.documents[0]._all_models.values()].flatMap(m => m.data?.name ?? [])"
    )
    stages = {"read-queries", "load-shard", "exact-membership", "write-results"}
    wait_for(lambda: stages <= set(page.evaluate(names) or ()), job)

    gate.open()
    job.ends()
    check_zarr("out.zarr")
    shown = newest_job(page, url)
    assert (shown["state"], shown["done"]) == ("finished", "1,150 of 1,150 queries")
    page.goto((batch / "report.html").as_uri())
    page.get_by_text("Dask Performance Report").first.wait_for()
    assert "exact-membership" in (batch / "report.html").read_text()
    assert outside == []


def test_each_form_shows_its_own_stages(processes, tmp_path):
    scheduler = processes.scheduler("--no-dashboard")
    processes.worker(scheduler)
    with distributed.Client(scheduler.address, set_as_default=False) as client:
        grid = distmem.build(random_case(3, 14), tmp_path / "grid.zarr", client=client)
        family = distmem.build_family((A, b), tmp_path / "family.zarr", keys=np.zeros(len(b), int), client=client)
        np.save(tmp_path / "x.npy", np.zeros((50, 14)))
        (tmp_path / "x.csv").write_text(
            "key," + ",".join(f"x{k}" for k in range(A.shape[1])) + "\n0" + ",0" * A.shape[1]
        )
        grid.run("contains", tmp_path / "x.npy", output=tmp_path / "grid.csv")
        family.run("contains", tmp_path / "x.csv", output=tmp_path / "family.csv")
        url = f"{scheduler.http}/distmem"
        expected = ["float64 scan", "screening of outages"]
        assert wait_for(lambda: re.findall(r"<th>([^<]*)</th>.*>100.0%<", fetch(url)) == expected)
        distmem.build((sparse.eye_array(500), np.ones(500)), tmp_path / "wide.zarr", client=client)
        assert re.search(r"<h2>copy rows of [^<]*</h2>\s*<p[^>]*>[^<]*wide.zarr<", fetch(url))


def test_the_routes_setting_serves_the_page_from_the_start(processes):
    routes = [*dask.config.get("distributed.scheduler.http.routes"), "distmem.cluster.dashboard"]
    scheduler = processes.scheduler("--no-dashboard", env={"DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": repr(routes)})
    url = f"{scheduler.http}/distmem"
    assert "No jobs yet" in fetch(url) and fetch(f"{scheduler.http}/health") == "ok"
    with distributed.Client(scheduler.address, set_as_default=False) as client:
        job = Job("contains https://me:secret@host/x\udcff.npy?signature=secret", 5, "queries", client).__enter__()
        wait_for(lambda: ">running<" in fetch(url))
        assert r"https://host/x\udcff.npy<" in fetch(url) and "secret" not in fetch(url)
    wait_for(lambda: ">interrupted<" in fetch(url))
    job.__exit__(None)
