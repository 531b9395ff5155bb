"""The shares of every contingency of a grid, worked out when they are needed. `effects.py` has the terms.

Kernels know a contingency by its *code*. That of one line's loss is the line. The others are *compound*, and their
codes follow those of all the flows. Terms are counted likewise: the lines first, and then those of the compounds.
"""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.effects import Effects
from distmem.forms.grid.kernels.flows import TRACE, run
from distmem.forms.grid.network import Network, in_lanes
from distmem.forms.grid.numbering import two_of


def ranges(starts: Array, counts: Array) -> Array:
    """Return all the ranges with these starts and lengths, one after the other."""
    return np.asarray(np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts))


def _places_in(ascending: Array, values: Array) -> tuple[Array, Array]:
    """Return a place in `ascending` for each value, and a mask of the values that are there."""
    if not len(ascending):
        return np.zeros(values.shape, np.int64), np.zeros(values.shape, bool)
    places = np.searchsorted(ascending, values).clip(max=len(ascending) - 1)
    return places, ascending[places] == values


class Failures:
    """The contingencies of a grid. `effects` has all but the losses of one line that a transfer alone describes."""

    def __init__(self, network: Network, n_branches: int, detours: Array, effects: Effects) -> None:
        model = network.model
        n_lines = network.n_lines
        self.network = network
        self.n_branches = n_branches

        is_compound = ~np.isin(effects.numbers, model.branch[model.outages])
        compounds = network.n_flows + np.arange(is_compound.sum())
        own_codes = np.searchsorted(model.branch, effects.numbers)
        own_codes[is_compound] = compounds
        self.codes = np.append(model.outages, compounds)

        # These go by code. A line's loss counts as having no terms, since a list of pairs needs no entries for them.
        no_flows = np.zeros(network.n_flows, np.int64)
        counts = effects.counts[is_compound]
        self.numbers = np.concatenate([model.branch, no_flows[n_lines:], effects.numbers[is_compound]])
        self.n_terms = np.append(no_flows, counts)
        self.first_terms = np.append(np.arange(network.n_flows), n_lines + counts.cumsum() - counts)
        self.first_grams = np.append(no_flows, (np.cumsum(effects.counts**2) - effects.counts**2)[is_compound])
        self.grams = effects.grams
        self.drivers = np.append(np.arange(n_lines), effects.drivers[np.repeat(is_compound, effects.counts)])
        self._by_number = self.codes[np.argsort(self.numbers[self.codes])]
        self._ascending_numbers = self.numbers[self._by_number]

        plain = np.setdiff1d(model.outages, own_codes)
        term_of = ranges(self.first_terms[own_codes], effects.counts)
        terms, columns = effects.pattern_places.T
        values = np.append(1 / (model.susceptance * detours)[plain], effects.pattern_values)
        shape = len(self.drivers), n_lines + len(model.island) + model.n_islands
        patterns = sparse.csr_array((values, (np.append(plain, term_of[terms]), np.append(plain, columns))), shape)
        self.seeds, self.to_shares = network.pattern_programs(patterns)

        terms, lines = effects.share_places.T
        self._stored = sparse.csr_array((effects.share_values, (lines, term_of[terms])), (n_lines, len(self.drivers)))
        places, lines = effects.idle.T
        idle = np.append(plain, lines), np.append(plain, own_codes[places])
        self.idle = sparse.csr_array((np.ones(len(idle[0]), bool), idle), (n_lines, len(self.numbers)))
        self._idle_keys = np.sort(idle[0] * len(self.numbers) + idle[1])

    @property
    def n_entries(self) -> int:
        """The length of a list that has all of a line's pairs."""
        return len(self.codes) + int(self.n_terms.sum())

    def read_shares(self, lines: Array, work: Array, shares: Array) -> None:
        """Set each term's shares on these lines, whose transfers `work` holds.

        A contingency's first share is NaN on a line that then carries nothing.
        """
        run(self.to_shares, work, shares)
        stored = self._stored
        idle = self.idle
        for lane, line in enumerate(lines.tolist()):
            if stored.nnz:
                entries = slice(stored.indptr[line], stored.indptr[line + 1])
                shares[stored.indices[entries], lane] = stored.data[entries]
            shares[self.first_terms[idle.indices[idle.indptr[line] : idle.indptr[line + 1]]], lane] = np.nan

    def _shares(self, lines: Array, terms: Array) -> Array:
        """Return the shares of these terms on these lines. That takes one solve for each term."""
        network = self.network
        needed, place_of = np.unique(terms, return_inverse=True)
        by_term = np.argsort(place_of, kind="stable")
        starts = np.searchsorted(place_of[by_term], np.arange(len(needed) + 1))

        shares = np.empty(len(lines))
        work = network.new_work()
        flows = network.new_flows()
        for batch in in_lanes(len(needed)):
            network.respond(self.seeds, needed[batch], work, flows)
            places = by_term[starts[batch.start] : starts[batch.stop]]
            shares[places] = flows[lines[places], place_of[places] - batch.start]
        if self._stored.nnz and len(lines):
            shares += self._stored[lines, terms]
        return np.where(np.abs(shares) > TRACE, shares, 0.0)

    def _is_idle(self, lines: Array, codes: Array) -> Array:
        return _places_in(self._idle_keys, lines * len(self.numbers) + codes)[1]

    def _of_doubles(self, lines: Array, numbers: Array) -> tuple[Array, Array, Array]:
        """Return the two drivers of these doubles, their shares on these lines, and a mask of the lines that are idle.

        `kernels/doubles.py` has the formula.
        """
        one, other = np.searchsorted(self.network.model.branch, two_of(numbers - self.n_branches))
        shares = self._shares(np.concatenate([lines, lines, one, other]), np.concatenate([one, other, other, one]))
        of_one, of_other, there, back = shares.reshape(4, -1)
        both = np.column_stack([of_one + of_other * back, of_other + of_one * there]) / (1 - there * back)[:, None]
        is_idle = self._is_idle(lines, one) | self._is_idle(lines, other)
        return np.column_stack([one, other]), np.where(np.abs(both) > TRACE, both, 0.0), is_idle

    def sums(self, lines: Array, outages: Array) -> tuple[Array, Array]:
        """Return what these lines carry after the outages of these numbers, as flows and their factors.

        Both have a row for each line, and the line itself comes first.
        """
        places, is_known = _places_in(self._ascending_numbers, outages)
        known = np.flatnonzero(is_known)
        doubles = np.flatnonzero(~is_known & (outages >= 0))
        codes = self._by_number[places[known]]
        counts = self.n_terms[codes].clip(min=1)
        width = 1 + counts.max(initial=2 if len(doubles) else 0)
        flows = np.repeat(lines[:, None], width, axis=1)
        factors = np.zeros(flows.shape)
        factors[:, 0] = 1

        terms = ranges(self.first_terms[codes], counts)
        entries = np.repeat(known, counts), ranges(np.ones(len(known), np.int64), counts)
        flows[entries] = self.drivers[terms]
        factors[entries] = self._shares(lines[entries[0]], terms)
        factors[known[self._is_idle(lines[known], codes)]] = 0
        if len(doubles):
            flows[doubles, 1:3], factors[doubles, 1:3], is_idle = self._of_doubles(lines[doubles], outages[doubles])
            factors[doubles[is_idle]] = 0
        return flows, factors
