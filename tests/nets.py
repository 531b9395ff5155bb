"""Nets to test on, and their flows as pandapower and PyPSA solve them afresh with each contingency's elements off."""

import copy

import numpy as np
import pandas as pd

from distmem.forms.grid.reading.nets import quietly

WINDINGS = ("hv", "mv", "lv")


def _pairs(rng, n_buses):
    """Return the ends of a tree over these buses, and of a few branches more."""
    tree = [(bus, rng.integers(bus)) for bus in range(1, n_buses)]
    return np.array(tree + [rng.choice(n_buses, 2, replace=False) for _ in range(n_buses // 2)])


def random_net(seed):
    """Return a pandapower net with every kind of element that is read. Its indexes are shuffled, and have gaps."""
    import pandapower as pp

    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=rng.choice([1, 100]))
    numbers = rng.permutation(30)[:14].tolist()
    high = numbers[:7]
    coupled, behind_switch, medium, low, far, off, lonely = numbers[7:]
    levels = {medium: 20, far: 20, low: 10}
    pp.create_buses(net, len(numbers), [levels.get(bus, 110) for bus in numbers], index=numbers)
    net.bus.loc[off, "in_service"] = False

    ends = [*np.take(high, _pairs(rng, len(high))), (coupled, high[3]), (behind_switch, high[4]), (high[2], off)]
    ends += [(medium, far), (medium, far), (high[0], high[5]), (high[1], high[6])]
    count = len(ends)
    lines = pp.create_lines_from_parameters(
        net,
        *np.transpose(ends),
        length_km=rng.uniform(1, 30, count),
        r_ohm_per_km=0.1,
        x_ohm_per_km=0.4,
        c_nf_per_km=10,
        max_i_ka=rng.uniform(0.2, 0.6, count),
        df=rng.choice([1, 0.8], count),
        parallel=rng.choice([1, 2], count),
        index=rng.permutation(40)[:count],
    )
    net.line["max_loading_percent"] = rng.choice([np.nan, 80], count)
    net.line.loc[lines[-1], "in_service"] = False
    pp.create_switch(net, high[5], lines[-2], "l", closed=False)
    pp.create_switch(net, high[1], coupled, "b")
    pp.create_switch(net, high[0], behind_switch, "b", z_ohm=2.0, in_ka=0.5)
    pp.create_switch(net, high[0], lonely, "b", closed=False)

    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, high[2], medium, 40, 115, 21, 0.3, 12, 20, 0.1, shift_degree=1, **tap)
    for bus in high[3:5]:
        three = pp.create_transformer3w(net, bus, medium, low, "63/25/38 MVA 110/20/10 kV")
    if seed % 2:
        pp.create_switch(net, (high[4], medium, low)[seed % 3], three, "t3", closed=False)
    pp.create_impedance(net, high[0], high[6], 0.01, 0.1, 100)

    pp.create_ext_grid(net, high[0], max_p_mw=500, min_p_mw=-500)
    pp.create_ext_grid(net, coupled, va_degree=0.5, max_p_mw=300, min_p_mw=-300, in_service=seed % 3 > 0)
    pp.create_gen(net, high[5], 30, scaling=0.9, min_p_mw=0, max_p_mw=80, index=3)
    pp.create_gen(net, high[6], 20, in_service=False, index=1)
    pp.create_sgen(net, far, 4)
    pp.create_sgen(net, high[1], 7, controllable=True, min_p_mw=0, max_p_mw=10)
    pp.create_loads(net, numbers[:12], rng.uniform(0, 15, 12))
    pp.create_storage(net, low, 2, 10)
    pp.create_shunt(net, high[3], 1, p_mw=0.5)
    pp.create_xward(net, high[4], 1, 0, 0.5, 0, 1, 5, 1)
    pp.create_dcline(net, high[2], high[6], rng.choice([12, -12]), 2, 0.1, 1, 1)
    return net


def pandapower_elements(net):
    """Return the table and the index behind each branch, in the order that the docs give."""
    closed = net.switch.closed & (net.switch.et == "b") & (net.switch.z_ohm > 0)
    tables = [(kind, net[kind].index) for kind in ("line", "trafo", *["trafo3w"] * 3, "impedance")]
    return [(kind, index) for kind, indexes in (*tables, ("switch", net.switch.index[closed])) for index in indexes]


def _take_over(net):
    """Make a slack of the first running generator in the largest part, if that part has no slack."""
    import networkx
    from pandapower.topology import create_nxgraph

    largest = max(networkx.connected_components(create_nxgraph(net, include_dclines=False)), key=len)
    running = net.gen[net.gen.in_service & net.gen.bus.isin(largest)]
    if len(running) and not running.slack.any() and not net.ext_grid.bus[net.ext_grid.in_service].isin(largest).any():
        net.gen.loc[running.index[net.bus.index.get_indexer(running.bus).argmin()], "slack"] = True


def pandapower_flows(net, lost=()):
    """Return the solved net, and each branch's flow, after losing these pairs of a table and an index."""
    import pandapower as pp

    switches = [index for kind, index in pandapower_elements(net) if kind == "switch"]
    net = copy.deepcopy(net)
    for kind, index in lost:
        net[kind].loc[index, "closed" if kind == "switch" else "in_service"] = False
    with quietly():
        if lost:
            _take_over(net)
        pp.rundcpp(net)
    three = net.res_trafo3w
    flows = [net.res_line.p_from_mw, net.res_trafo.p_hv_mw, three.p_hv_mw, -three.p_mv_mw, -three.p_lv_mw]
    flows += [net.res_impedance.p_from_mw, net.res_switch.p_from_mw[switches] * net.switch.closed[switches]]
    return net, np.nan_to_num(np.concatenate(flows).astype(float))


def pandapower_loadings(solved):
    """Return pandapower's own loading of each line, transformer and switch, as a share of what it may carry."""
    loadings = {}
    for kind in ("line", "trafo", "trafo3w", "switch"):
        allowed = solved[kind].get("max_loading_percent", pd.Series(np.nan, solved[kind].index))
        shares = solved[f"res_{kind}"].loading_percent / allowed.replace(0, np.nan).fillna(100)
        loadings |= {(kind, index): share for index, share in shares.fillna(0).items()}
    return loadings


def random_network(seed):
    """Return a PyPSA network of three snapshots, with an AC part, a DC part, and a bus that nothing feeds."""
    import pypsa

    rng = np.random.default_rng(seed)
    with quietly():
        n = pypsa.Network()
        n.set_snapshots(range(3))
        ac = [f"town {letter}" for letter in "ABCDEFG"]
        n.add("Bus", ac, v_nom=380)
        n.add("Bus", "valley", v_nom=220)
        n.add("Bus", ["dc 1", "dc 2", "dc 3"], v_nom=400, carrier="DC")
        n.add("Bus", "lonely")

        ends = np.take(ac, _pairs(rng, len(ac)))
        count = len(ends)
        sizes = {"x": rng.uniform(5, 50, count), "s_nom": rng.uniform(100, 300, count), "s_max_pu": 0.7}
        n.add("Line", [str(k + 1) for k in range(count)], bus0=ends[:, 0], bus1=ends[:, 1], **sizes)
        n.add("Line", "typed", bus0=ac[0], bus1=ac[3], type="Al/St 240/40 4-bundle 380.0", length=90, s_nom=200)
        n.add("Line", "planned", bus0=ac[1], bus1=ac[4], x=9, active=False)
        ring = {"bus0": ["dc 1", "dc 2", "dc 3"], "bus1": ["dc 2", "dc 3", "dc 1"]}
        n.add("Line", ["cable a", "cable b", "cable c"], r=rng.uniform(1, 5, 3), s_nom=90, **ring)
        windings = {"x": 0.1, "s_nom": [150, 250], "tap_ratio": [1, 1.05], "phase_shift": [0, 2]}
        n.add("Transformer", ["1", "shifter"], bus0=ac[1:3], bus1="valley", **windings)

        controls = {"control": ["PQ", "Slack" if seed % 2 else "PV", "PV"], "p_nom": [300, 200, 100]}
        n.add("Generator", ["coal", "gas", "wind"], bus=[ac[2], ac[4], ac[6]], p_set=[80, 60, 40], **controls)
        loads = [*ac, "valley", "dc 3"]
        n.add("Load", loads, bus=loads, p_set=pd.DataFrame(rng.uniform(0, 40, (3, len(loads))), columns=loads))
        n.add("StorageUnit", "lake", bus="valley", p_set=-8, p_nom=10)
        n.add("ShuntImpedance", "filter", bus=ac[5], g=1e-5)
        n.add("Link", ["in", "out"], bus0=[ac[0], "dc 2"], bus1=["dc 1", ac[5]], p_set=[50, 20], efficiency=0.95)
    return n


def pypsa_elements(n):
    """Return the component and the name behind each branch, in the order that the docs give."""
    return [(kind, name) for kind in ("Line", "Transformer") for name in n.components[kind].static.index]


def pypsa_flows(n, lost=()):
    """Return the solved network, and its flows by snapshot and branch, after losing these components."""
    with quietly():
        n = n.copy()
        for kind, name in lost:
            n.components[kind].static.loc[name, "active"] = False
        n.lpf()
    parts = [n.components[kind] for kind in ("Line", "Transformer")]
    flows = [part.dynamic.p0.reindex(columns=part.static.index).fillna(0) * part.static.active for part in parts]
    return n, np.hstack(flows).astype(float)


def by_branch(found, n_branches):
    """Return the loadings that `loading` found for one point, by branch, with 0 for one that it does not list."""
    loadings = np.zeros(n_branches)
    is_listed = found.branch >= 0
    loadings[found.branch[is_listed]] = found.loading[is_listed]
    return loadings
