"""What lies beside A and b in a file. Passing over a constraint would give another polytope."""

import re
import warnings
from collections.abc import Iterable

_CONSTRAINT = re.compile(
    r"[a-h]_?(eq|e|in|ineq|lb|ub|l|u)|[bcrx]_?[lu][cx]?|[lushg]|(.*_)?(lb|ub|lo|hi|low|high)|[lr]hs|[xvb]_?(min|max)"
    r"|(lower|upper|bound|constr|linearit|equalit|inequalit|gencon).*|.*(bounds?|bnds?)|(is_?)?eq(in|ual)?"
    r"|([cv]|row|con|var)_?types?|(nonl|int|quad)con|cones|sos",
    re.IGNORECASE,
)


def sounds_like_a_constraint(name: str) -> bool:
    """By the names that solvers and modelling tools give to bounds, equalities and senses."""
    return any(map(_CONSTRAINT.fullmatch, name.split(".")))


def warn_of_unread(label: str, names: Iterable[str], known: str) -> None:
    """For a workspace or an archive, which may well hold unrelated things."""
    if found := sorted(filter(sounds_like_a_constraint, names)):
        warnings.warn(
            f"{label}: {', '.join(found)} could be constraints, but only {known} are read. "
            "If they are, state them in those; if not, name them with --ignore",
            stacklevel=2,
        )
