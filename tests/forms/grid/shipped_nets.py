"""Compare loadings with each tool's own DC flows, solved afresh for each contingency, on the nets that it ships.

Run: python -m tests.forms.grid.shipped_nets pandapower [NET...] | pypower | simbench | pairs SEED... | pypsa FILE.nc...

Each line gives the greatest difference, as a share of the rating or of a greater flow. A large net gets a sample of
its contingencies. PyPSA's examples are in its source distribution, and SimBench's grids in the package simbench.
"""

import importlib
import sys
from itertools import combinations

import numpy as np
import pandas as pd

import distmem
from distmem import Grid
from distmem.forms.grid.reading.nets import quietly
from tests import nets

TOLERANCE = 1e-8
PANDAPOWER = """case4gs case5 case6ww case9 case14 case24_ieee_rts case30 case_ieee30 case33bw case39 case57
case118 case145 case_illinois200 case300 case1354pegase case1888rte case2869pegase case3120sp case6470rte case9241pegase
case89pegase GBnetwork GBreducednetwork iceland example_simple example_multivoltage mv_oberrhein lv_schutterwald
create_cigre_network_hv create_cigre_network_mv create_cigre_network_lv simple_mv_open_ring_net panda_four_load_branch
create_kerber_dorfnetz create_dickert_lv_network create_synthetic_voltage_control_lv_network"""
PYPOWER = "case4gs case6ww case9 case14 case24_ieee_rts case30 case39 case57 case118 case300"


def _sample(elements, most=40):
    """Return all single elements, or a sample of them, and then some pairs."""
    rng = np.random.default_rng(0)
    distinct = list(dict.fromkeys(elements))
    singles = [[distinct[k]] for k in rng.permutation(len(distinct))[:most]]
    return singles + [[distinct[k] for k in rng.choice(len(distinct), 2, replace=False)] for _ in range(most // 4)]


def _difference(found, fresh):
    """Return how far one point's flows are from the greatest in `fresh`, which has a row for each contingency."""
    is_listed = (found.branch >= 0) & (found.loading > 0)
    flows = np.abs(found.flow[is_listed])
    expected = np.abs(fresh).max(axis=0)[found.branch[is_listed]]
    return (np.abs(flows - expected) / np.maximum(flows / found.loading[is_listed], flows)).max(initial=0)


def _at_nominal_voltage(net):
    """pandapower's currents and shunts follow the generators' set voltages, even in a DC flow."""
    net.gen["vm_pu"] = 1.0
    net.ext_grid["vm_pu"] = 1.0
    return net


def _solvable(net, outages):
    """Return the contingencies that pandapower can solve, with its results."""
    solved = []
    for lost in outages:
        try:
            solved.append((lost, *nets.pandapower_flows(net, lost)))
        except (UserWarning, ValueError, IndexError) as error:
            print(f"  pandapower fails without {lost}: {error}")
    return solved


def _pandapower_difference(net, most=40):
    elements = nets.pandapower_elements(net)
    outages, solved, flows = zip(*_solvable(net, [[], *_sample(elements, most)]), strict=True)
    found = distmem.build(Grid(net, outages=outages[1:])).loading(-solved[0].res_bus.p_mw, len(elements))
    theirs = pd.DataFrame(map(nets.pandapower_loadings, solved)).max().max()
    return max(_difference(found, flows), abs(found.loading[0] - theirs) / max(1, theirs))


def pandapower(*names):
    from pandapower import networks

    for name in names or PANDAPOWER.split():
        net = _at_nominal_voltage(getattr(networks, name)())
        yield name, _pandapower_difference(net, 40 if len(net.bus) < 1000 else 12)


def pairs(*seeds):
    """Compare "n-2" with a fresh flow for every pair, on random nets that have every kind of element."""
    for seed in map(int, seeds):
        net = nets.random_net(seed)
        elements = nets.pandapower_elements(net)
        distinct = list(dict.fromkeys(elements))
        outages = [lost for count in range(3) for lost in combinations(distinct, count)]
        _, solved, flows = zip(*_solvable(net, outages), strict=True)
        found = distmem.build(Grid(net, outages="n-2")).loading(-solved[0].res_bus.p_mw, len(elements))
        yield f"seed {seed}, {len(outages)} contingencies", _difference(found, flows)


def simbench():
    """Screen a whole year, and solve its worst step and some others afresh for every contingency."""
    from jobs.benchmark.nets import at_step, simbench_year

    for code in ("1-HV-urban--0-sw", "1-MV-semiurb--2-sw"):
        net, profiles, year = simbench_year(code)
        index = distmem.build(_at_nominal_voltage(net))
        worst = index.loading(year).loading[:, 0]
        elements = nets.pandapower_elements(net)
        for step in (worst.argmax(), worst.argmin(), len(year) // 2):
            at_step(net, profiles, step)
            _, solved, flows = zip(*_solvable(net, [[], *([lost] for lost in elements)]), strict=True)
            theirs = pd.DataFrame(map(nets.pandapower_loadings, solved)).max().max()
            found = index.loading(year.iloc[step], len(elements))
            yield f"{code}, step {step}", max(_difference(found, flows), abs(worst[step] - theirs))


def pypsa(*paths):
    """PyPSA gives every part of a split grid a slack, so only contingencies that split nothing are compared."""
    import pypsa

    pypsa.options.general.allow_network_requests = False
    for path in paths:
        n = pypsa.Network(path)
        n = n.copy(snapshots=n.snapshots[:3])
        n.lines["s_nom"] = n.lines.s_nom.replace(0, 100)
        n.generators_t.p_set = n.get_switchable_as_dense("Generator", "p_max_pu") * n.generators.p_nom / 2
        n.links["p_set"] = 50.0
        elements = nets.pypsa_elements(n)
        before, flows = nets.pypsa_flows(n)
        solved = [(lost, *nets.pypsa_flows(n, lost)) for lost in _sample(elements, 16)]
        whole = [(lost, flows) for lost, after, flows in solved if len(after.sub_networks) == len(before.sub_networks)]
        index = distmem.build(Grid(n, outages=[lost for lost, _ in whole]))
        fresh = np.array([flows, *(flows for _, flows in whole)])
        found = (index.loading(before.buses_t.p.iloc[step], len(elements)) for step in range(3))
        yield f"{path}, {len(whole)} contingencies", max(map(_difference, found, fresh.swapaxes(0, 1)))


def _pypower_flows(case, lost):
    """Return `rundcpf`'s result, with these branches off and the buses that they cut off from the reference too."""
    from pypower.api import ppoption, rundcpf
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    case = case | {name: case[name].astype(float) for name in ("bus", "gen", "branch")}
    bus = case["bus"]
    case["branch"][lost, 10] = 0
    ends = pd.Index(bus[:, 0]).get_indexer(case["branch"][case["branch"][:, 10] > 0, :2].ravel()).reshape(-1, 2)
    _, part = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (len(bus),) * 2), directed=False)
    is_largest = part == np.bincount(part).argmax()
    if not (bus[is_largest, 1] == 3).any():
        running = np.flatnonzero(is_largest & np.isin(bus[:, 0], case["gen"][case["gen"][:, 7] > 0, 0]))
        bus[running[:1], 1] = 3
    bus[~np.isin(part, part[bus[:, 1] == 3]), 1] = 4
    return rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"][:, 13]


def pypower():
    for name in PYPOWER.split():
        case = getattr(importlib.import_module(f"pypower.{name}"), name)()
        n_branches = len(case["branch"])
        outages = _sample(range(n_branches), 500)
        index = distmem.build(Grid(case, "generators", outages))
        found = index.loading(case["gen"][case["gen"][:, 7] > 0, 1], n_branches)
        yield name, _difference(found, [_pypower_flows(case, lost) for lost in [[], *outages]])


if __name__ == "__main__":
    check = {tool.__name__: tool for tool in (pandapower, pypower, simbench, pairs, pypsa)}[sys.argv[1]]
    differences = []
    with quietly():
        for label, difference in check(*sys.argv[2:]):
            print(f"{label}: {difference:.1e}", flush=True)
            differences.append(difference)
    sys.exit(not np.max(differences) < TOLERANCE)
