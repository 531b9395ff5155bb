"""What the readers of pandapower's and PyPSA's nets share: filling MATPOWER's tables, naming rows, and quiet."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.grid.reading.case import COLUMNS


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the tools from logging and warning. The host's own loggers go on, and its settings end as they were."""
    handler = logging.NullHandler()
    loggers = [logging.getLogger(tool) for tool in ("pandapower", "pypsa")]
    propagated = [logger.propagate for logger in loggers]
    logging.root.addHandler(handler)  # PyPSA sets up the root logger unless that has a handler
    for logger in loggers:
        logger.addHandler(handler)
        logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, propagate in zip(loggers, propagated, strict=True):
            logger.propagate = propagate
            logger.removeHandler(handler)
        logging.root.removeHandler(handler)


def table_of(name: str, n_rows: int, **columns: Any) -> Array:
    """Return one of MATPOWER's tables, which has these columns and is 0 elsewhere."""
    values = np.zeros((n_rows, max(COLUMNS[name].values()) + 1))
    for column, cells in columns.items():
        values[:, COLUMNS[name][column]] = cells
    return values


def names_and_aliases(own: Sequence[str], usual: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return each row's name, and its alias. The name is its own, or else the alias if that is empty or shared.

    The alias is the `usual` one, such as line7. If the user has given that name to another row, it becomes #line7.
    """
    folded = Counter(name.casefold() for name in own)
    aliases = tuple(
        f"#{alias}" if folded[alias.casefold()] > (name.casefold() == alias.casefold()) else alias
        for name, alias in zip(own, usual, strict=True)
    )
    counts = Counter(own)
    names = tuple(name if name and counts[name] == 1 else alias for name, alias in zip(own, aliases, strict=True))
    return names, aliases


def namesakes(buses: Any, loads: Any) -> Array:
    """Return `Case.namesakes`, from a tool's index of buses and its table of loads."""
    rows = np.asarray(buses.get_indexer(loads.index), np.int64)
    is_misleading = (rows >= 0).all() and (rows != buses.get_indexer(loads.bus)).any()
    return rows if is_misleading else rows[:0]
