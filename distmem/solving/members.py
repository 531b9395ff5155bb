"""Questions about a whole polytope, put to every member of a family. A task takes all the members of one part."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError, abridged
from distmem._progress import unwatched
from distmem._stopping import check_stop
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Inline
from distmem.cluster.runner import runner_for
from distmem.cluster.steps import Step
from distmem.coordinator.coordinator import Alone, Coordinator
from distmem.coordinator.parts import Handle
from distmem.files.folder import Folder
from distmem.formats.names import plural
from distmem.formats.tables.keys import shown
from distmem.forms.form import Address, Form, Members
from distmem.forms.options import BuildOptions
from distmem.forms.registry import build_form
from distmem.solving import planes, reduction, sampling
from distmem.solving.box import box_of, unproved_sides
from distmem.solving.locating import find_center
from distmem.solving.vertices import find_vertices
from distmem.store.pieces import Pieces

Answer = tuple[Array, str]  # and a warning, or ""
_TINY = 8192  # entries of a member's rows
_REFUSED = np.array(np.nan)


class Question(NamedTuple):
    name: str
    ask: Callable[..., Answer]  # takes a member's coordinator, and then the settings
    settings: tuple[Any, ...] = ()

    def pieces(self, coordinator: Coordinator, output: Any) -> Pieces:
        settings = [each.tolist() if isinstance(each, np.ndarray) else repr(each) for each in self.settings]
        return Pieces.beside(output, coordinator.form.store.fingerprint, self.name, settings) if output else Pieces()


def family_of(coordinator: Coordinator) -> Members:
    assert isinstance(coordinator.form, Members)
    return coordinator.form


def _ask_part(address: Address, number: int, question: Question) -> list[Array]:
    """Each member's answer, and last their warnings."""
    handle = Handle(address, number)
    runner = Inline()
    answers = list[Answer]()
    form = handle.form
    assert isinstance(form, Members)
    # Work on a tiny member is nearly all Python, at which two threads only get in each other's way.
    is_tiny = form.header.n_rows * form.header.n_dims < _TINY * len(form.keys.keys) and question.name != "sample"
    with unwatched(), form.findings.lock if is_tiny else nullcontext():
        for member in form.members_in(number):
            check_stop()
            try:
                answers.append(question.ask(Alone(form.member(member, handle.part), runner), *question.settings))
            except InputError as error:
                answers.append((_REFUSED, str(error)))
    return [*(answer for answer, _ in answers), np.array([doubt for _, doubt in answers])]


def by_parts(coordinator: Coordinator, question: Question, pieces: Pieces) -> Iterator[tuple[int, Array | None]]:
    """Each member's number and answer, which is None if it was refused. Refusals and doubts become warnings."""
    form = family_of(coordinator)
    doubts = dict[int, str]()
    tasks = (
        partial(pieces.once, k, partial(_ask_part, form.address, k, question)) for k in range(len(form.part_bytes()))
    )
    with Job(f"{question.name} of {form.store.name}", len(form.keys.keys), "members", coordinator.runner.client) as job:
        chains = ([Step(f"{question.name}-members", task)] for task in tasks)
        with coordinator.guarded(coordinator.placement):
            done = coordinator.runner.run(chains, lambda done: job.advance(len(done[0]) - 1, done[1]))
            for number, ((*answers, said), _) in enumerate(done):
                for member, answer, doubt in zip(form.members_in(number).tolist(), answers, said.tolist(), strict=True):
                    doubts |= {member: doubt} if doubt else {}
                    yield member, answer if answer.ndim else None
    if doubts:
        keys = [shown(form.keys.keys[member]) for member in sorted(doubts)]
        message = (
            f"{question.name}, {plural(len(keys), 'member')} ({abridged(keys)}). Of {keys[0]}: {doubts[min(doubts)]}"
        )
        warnings.warn(message, stacklevel=4)


def of_each(coordinator: Coordinator, question: Question, pieces: Pieces | None = None) -> list[Any]:
    """The answers, in the order of the keys."""
    found = dict(by_parts(coordinator, question, pieces or Pieces()))
    return [found[member] for member in range(len(found))]


def _box(member: Coordinator, columns: Any) -> Answer:
    return (box := box_of(member, columns)), unproved_sides(member, box, columns)


def box(coordinator: Coordinator, columns: Any) -> Question:
    if columns is not None:
        coordinator.form.header.coordinates.axes(columns := list(map(str, np.atleast_1d(columns))), "columns")
    return Question("box", _box, (columns,))


def _needed(member: Coordinator) -> Answer:
    rows, doubt = reduction.decide_rows(member)
    return rows.numbers, doubt


def _volume(member: Coordinator, error: float, seed: int) -> Answer:
    log, found, dimension = sampling.find_volume(member, error, seed)
    return np.array([log, found, -1 if dimension is None else dimension]), ""


def volumes(coordinator: Coordinator, error: float, seed: int, output: Any = None) -> tuple[dict[str, Array], Pieces]:
    question = Question("volume", _volume, (error, seed))
    found = of_each(coordinator, question, pieces := question.pieces(coordinator, output))
    log, errors, dimensions = np.transpose([[np.nan, np.nan, -1] if each is None else each for each in found])
    with np.errstate(over="ignore"):
        return {"value": np.exp(log), "log": log, "error": errors, "dimension": dimensions.astype(np.int64)}, pieces


def _shadow(member: Coordinator, axes: Array) -> Answer:
    return planes.find_shadow(member, axes).corners, ""


def _section(member: Coordinator, axes: Array, at: Array | None) -> Answer:
    return planes.find_section(member, axes, find_center(member) if at is None else at), ""


def _vertices(member: Coordinator) -> Answer:
    return find_vertices(member), ""


def _center(member: Coordinator) -> Answer:
    return find_center(member), ""


def _sample(member: Coordinator, n: int, options: sampling.SampleOptions) -> Answer:
    drawing = sampling.Drawing(member, n, options)
    return np.concatenate([np.empty((0, member.form.header.n_dims)), *drawing]), drawing.doubt()


NEEDED = Question("reduce", _needed)
VERTICES = Question("vertices", _vertices)
CENTER = Question("centre", _center)
shadow, section, sample = (partial(Question, ask.__name__[1:], ask) for ask in (_shadow, _section, _sample))


def reduced(coordinator: Coordinator, root: Folder | None, overwrite: bool, pieces: Pieces) -> Form:
    form = family_of(coordinator)
    kept = of_each(coordinator, NEEDED, pieces)
    options = BuildOptions(seed=form.header.seed, overwrite=overwrite)
    return build_form(form.source(kept), [], root, options, runner_for(coordinator.client))
