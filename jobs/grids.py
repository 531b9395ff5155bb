"""A power grid's N-1 limits under the DC model, from a MATPOWER case.

Each line must stay within its rating, also when any one other line fails. Coordinates are injections in MW.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2

Array = np.ndarray


class Grid(NamedTuple):
    buses: Array  # their numbers
    ends: Array  # of each line, as places among the buses
    ratings: Array
    ptdf: Array  # each line's flow for each bus's injection, with the first bus as the slack
    generators: Array  # the places of the buses that have any
    loads: Array


def _matrix(text: str, name: str) -> Array:
    body = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1]
    return np.array([row for line in body.splitlines() if (row := line.partition(";")[0].split())], float)


def read(path: str | Path) -> Grid:
    text = Path(path).read_text()
    buses, lines, generators = (_matrix(text, name) for name in ("bus", "branch", "gen"))
    lines, order = lines[lines[:, 10] > 0], np.argsort(buses[:, 0])
    ends, generators = (order[np.searchsorted(buses[order, 0], at)] for at in (lines[:, :2], generators[:, 0]))
    incidence = np.eye(len(buses))[ends[:, 0]] - np.eye(len(buses))[ends[:, 1]]
    flows = incidence[:, 1:] / lines[:, 3:4]
    ptdf = np.linalg.solve(incidence[:, 1:].T @ flows, flows.T).T
    return Grid(
        buses[:, 0].astype(int), ends, lines[:, 5], np.pad(ptdf, [(0, 0), (1, 0)]), np.unique(generators), buses[:, 2]
    )


def _columns(grid: Grid, kind: str) -> Array:
    if kind == "zones":
        zones = kmeans2(grid.ptdf.T, 14, minit="++", seed=0)[1]
        columns = np.column_stack([grid.ptdf[:, zones == zone].mean(axis=1) for zone in np.unique(zones)])
    else:
        columns = grid.ptdf if kind == "buses" else grid.ptdf[:, grid.generators]
    return columns[:, 1:] - columns[:, :1]  # the injections sum to 0, so the first takes the balance


def limits(grid: Grid, kind: str) -> tuple[Array, Array, Array]:
    """A, b, and for each row its (sign, line, failed line or -1). `kind` is "buses", "generators" or "zones"."""
    columns, n_lines = _columns(grid, kind), len(grid.ratings)
    transfers = grid.ptdf[:, grid.ends[:, 0]] - grid.ptdf[:, grid.ends[:, 1]]
    rest = 1 - np.diag(transfers)
    outages = np.flatnonzero(rest > 1e-6)  # the others split the grid
    failed, line = (each.ravel() for each in np.meshgrid(outages, np.arange(n_lines), indexing="ij"))
    failed, line = failed[failed != line], line[failed != line]
    A = np.vstack([columns, columns[line] + (transfers[line, failed] / rest[failed])[:, None] * columns[failed]])
    line, failed = np.concatenate([np.arange(n_lines), line]), np.concatenate([np.full(n_lines, -1), failed])
    labels = np.column_stack([np.repeat([1, -1], len(line)), np.tile(line, 2), np.tile(failed, 2)])
    return np.vstack([A, -A]), np.tile(grid.ratings[line], 2), labels
