"""What a study can detect, from the spread of one measurement."""

import bisect
import dataclasses
import math
from collections.abc import Mapping

from ...checks import require_number
from ...errors import InputError
from ...report import Record

Spread = float | Mapping[str, float] | None
MOST_SUBJECTS = 10**7


def power_of(subjects: int, effect_size: float, significance: float) -> float:
    """Of a two-sided t-test between two groups of this size, whose means lie `effect_size` SDs apart."""
    from scipy.stats import nct, t

    freedom, shift = 2 * subjects - 2, effect_size * math.sqrt(subjects / 2)
    limit = t.isf(significance / 2, freedom)
    return float(nct.sf(limit, freedom, shift) + nct.sf(limit, freedom, -shift))


def subjects_per_group(effect_size: float, power: float, significance: float) -> int | None:
    """The fewest with this power, or None if those are over `MOST_SUBJECTS`."""
    enough = 2
    while power_of(enough, effect_size, significance) < power:
        if (enough := 2 * enough) > 2 * MOST_SUBJECTS:
            return None
    return bisect.bisect_left(
        range(enough + 1), power, max(2, enough // 2), key=lambda n: power_of(n, effect_size, significance)
    )


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of `plan` that concern the statistics."""

    effect: Mapping[str, float]
    between_subjects: Spread
    between_visits: Spread
    power: float
    significance: float

    def check(self, has_cv: Mapping[str, bool]) -> None:
        """`has_cv` has all parameters of the candidates."""
        require_number("power, a fraction,", self.power, 0.5, 0.999)
        require_number("significance, a fraction,", self.significance, 1e-12, 0.2)
        check_sizes("effect", {name: abs(size) for name, size in self.effect.items()}, has_cv)
        for what in ("between_subjects", "between_visits"):
            if (spread := getattr(self, what)) is not None:
                each = spread if isinstance(spread, Mapping) else {n: spread for n in has_cv if has_cv[n]}
                check_sizes(what, each, has_cv, or_zero=True)
        if missing := [n for n in self.effect if _of(self.between_subjects, n, has_cv[n]) is None]:
            raise InputError(
                f"A group's size depends on how much {' and '.join(missing)} differs between subjects, which "
                f"only you can know. Give that SD, as in --between-subjects {missing[0]}=0.08."
            )
        if self.between_subjects is not None and not self.effect:
            raise InputError(
                "The spread between subjects bears only on a group's size. Give an --effect too."
            )

    def figures(self, name: str, has_cv: bool, noise: float | None) -> Record:
        """For a region's mean with this SD from noise. Without that, a group's size is a lower bound."""
        from scipy.special import ndtri

        repeat = math.hypot(noise or 0, _of(self.between_visits, name, has_cv) or 0)
        found: Record = {"detectable_change": noise and -ndtri(self.significance / 2) * math.sqrt(2) * repeat}
        if name in self.effect:
            spread = math.hypot(repeat, _of(self.between_subjects, name, has_cv) or 0)
            size = abs(self.effect[name]) / spread if spread else math.inf
            found["subjects_per_group"] = subjects_per_group(min(size, 100), self.power, self.significance)
        return found


def _of(spread: Spread, name: str, has_cv: bool) -> float | None:
    """One number is a fraction, and so holds only for the parameters that have a CV."""
    return spread.get(name) if isinstance(spread, Mapping) else spread if has_cv else None


def check_sizes(
    what: str, sizes: Mapping[str, float], has_cv: Mapping[str, bool], or_zero: bool = False
) -> None:
    """Each is a fraction; or, for a parameter without a CV, in its unit."""
    for name, size in sizes.items():
        if name not in has_cv:
            raise InputError(
                f"No candidate maps {name}, which {what} names. They map {', '.join(has_cv)}. Add one that "
                "does."
            )
        require_number(f"{what} of {name}", size, 0 if or_zero else 1e-9, 1e9)
        if has_cv[name] and size >= 1:
            raise InputError(f"{what} of {name} is {size:g}. Give a fraction, such as 0.05 for 5%.")
