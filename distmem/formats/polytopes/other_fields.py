"""What lies beside A and b in a file. Passing over a constraint would give another polytope."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from distmem._errors import InputError

INTEGER_FIELDS = ("intcon", "integrality")  # which variables are integers, in MATLAB's and SciPy's words
_CONSTRAINT = re.compile(
    r"[a-h]_?(eq|e|in|ineq|lb|ub|l|u)|[bcrx]_?[lu][cx]?|[lu]|(?-i:[GHS])|(.*_)?(lb|ub|lo|hi|low|high|lower|upper)"
    r"|[lr]hs|[xvb]_?(min|max)|(lower|upper|bound|constr|linearit|equalit|inequalit|gencon|nonneg).*|.*(bounds?|bnds?)"
    r"|(is_?)?eq(in|ual)?|([cv]|row|con|var)_?types?|(nonl|int|quad)con|integ(ers?|rality)|cones|sos|dxdt|c?senses?",
    re.IGNORECASE,
)
# Objectives, points, labels and COBRA's annotations: numbers that have the shape of a constraint, and are none.
_HARMLESS = re.compile(
    r"(aux\.)?(c|f|x0?)|X|obj.*|costs?|.*(cent(er|re)|point|sample|name|label)s?|vertices|queries|directions|origins"
    r"|rows|ids?|index|N|p_shift|options\..*|Zeros"
    r"|(rxn|met|gene|comp|prot|ctr|evar).*|rev|.*Bool|charges?|confidenceScores?|subSystems?|rules|grRules|osense"
)


def sounds_like_a_constraint(name: str) -> bool:
    """By the names that solvers and modelling tools give to bounds, equalities and senses."""
    return any(map(_CONSTRAINT.fullmatch, name.split(".")))


def refuse_unread(label: str, others: Mapping[str, Any], n_dims: int, heights: Iterable[int], known: str) -> None:
    """Refuse a field that could be a constraint: by its name, or since it has a number for each coordinate or row."""
    sizes = {n_dims, n_dims + 1, *heights} - {0, 1}

    def has_such_a_size(value: Any) -> bool:
        return hasattr(value, "dtype") and value.dtype.kind in "biufc" and not sizes.isdisjoint(value.shape)

    doubtful = [
        name
        for name, value in others.items()
        if sounds_like_a_constraint(name) or (has_such_a_size(value) and not _HARMLESS.fullmatch(name))
    ]
    if doubtful:
        raise InputError(
            f"{label} has {', '.join(doubtful[:8])}, which could be constraints, and would be left out. State them in "
            f"{known}; or if they are none, add --ignore {','.join(doubtful)}"
        )
