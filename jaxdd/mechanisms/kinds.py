"""The names of the mechanisms, and which of them go together."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from jaxdd.base.trees import is_traced
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.climb import Climb
from jaxdd.mechanisms.defects import PointDefects
from jaxdd.mechanisms.mechanism import GlideLaw, Mechanism, Term, of_kind, one_of_kind
from jaxdd.mechanisms.noise import ThermalNoise
from jaxdd.mechanisms.obstacles import Obstacles
from jaxdd.mechanisms.power_law import PowerLaw
from jaxdd.mechanisms.sources import Sources
from jaxdd.mechanisms.threshold import GlideThreshold

# The names that files and the command line use.
MECHANISMS: dict[str, type[Mechanism]] = {
    "point-defects": PointDefects,
    "obstacles": Obstacles,
    "annihilation": Annihilation,
    "sources": Sources,
    "climb": Climb,
    "glide-threshold": GlideThreshold,
    "power-law": PowerLaw,
    "thermal-noise": ThermalNoise,
}


def check_timeless(mechanisms: Sequence[Mechanism], run: str, *, flows: bool = False) -> None:
    """A run without time can have energy terms; and annihilation, if it `flows` by true motion."""
    for mechanism in mechanisms:
        annihilates = isinstance(mechanism, Annihilation)
        if not (isinstance(mechanism, Term) or (annihilates and flows)):
            raise ValueError(
                f"{type(mechanism).__name__} does not go with {run}: {mechanism._needs_time}. "
                f"Use evolve, or deform with {'QuasiStatic or ' * annihilates}a protocol in time "
                "such as Ramp."
            )


def check_together(mechanisms: Sequence[Mechanism]) -> None:
    kinds = [type(mechanism) for mechanism in mechanisms if not isinstance(mechanism, Term)]
    for kind in kinds:
        if kinds.count(kind) > 1:
            hint = "; one Sources takes any number of positions" * (kind is Sources)
            raise ValueError(f"mechanisms holds {kind.__name__} twice{hint}.")
    if ThermalNoise in kinds and (law := one_of_kind(GlideLaw, mechanisms)):
        raise ValueError(
            f"ThermalNoise does not go with {type(law).__name__}: the size of the noise follows "
            "from a linear mobility."
        )
    for sources, end in product(of_kind(Sources, mechanisms), of_kind(Annihilation, mechanisms)):
        if not is_traced(sources, end) and np.any(
            np.min(np.asarray(sources.width), -1) <= np.asarray(end.distance)
        ):
            raise ValueError(
                "The distance of Annihilation must be less than the width of a source's dipole, "
                "or each would vanish as it is emitted."
            )
