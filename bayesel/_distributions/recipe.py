"""Choose the ingredients by name, and refuse combinations that have no meaning."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesel._distributions.copulas.base import Copula
from bayesel._distributions.copulas.gaussian import GaussianCopula
from bayesel._distributions.copulas.latent_normal import LatentNormal
from bayesel._distributions.copulas.student_t import TCopula
from bayesel._distributions.dependence import DEPENDENCES, Dependence
from bayesel._distributions.families import FAMILIES
from bayesel._distributions.family import SUPPORTS, Family, FamilyLaw
from bayesel._distributions.links import LINKS, Link
from bayesel._distributions.mechanisms.base import JointLaw, Mechanism
from bayesel._distributions.mechanisms.cloglog import Cloglog
from bayesel._distributions.mechanisms.exponential import Exponential
from bayesel._distributions.mechanisms.logit import Logit
from bayesel._distributions.mechanisms.probit import Probit
from bayesel._errors import SpecificationError

MECHANISMS: dict[str, Mechanism] = {
    kind.name: kind()
    for kind in (Probit, Logit, Cloglog, Exponential, GaussianCopula, TCopula, LatentNormal)
}
MECHANISMS["gumbel"] = MECHANISMS["cloglog"]
_BUILT_IN = {type(part) for known in (FAMILIES, MECHANISMS, DEPENDENCES) for part in known.values()}


def _pick[T](what: str, choice: Any, known: Mapping[str, T], base: type) -> T:
    if isinstance(choice, base):
        return choice  # type: ignore[return-value]
    if isinstance(choice, str) and choice in known:
        return known[choice]
    if isinstance(choice, type) and issubclass(choice, base):
        raise SpecificationError(f"Pass an instance: {what}={choice.__name__}().")
    close = difflib.get_close_matches(str(choice).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise SpecificationError(f"Unknown {what} {choice!r}.{hint} Choose from: {', '.join(known)}.")


def choose_selection(
    mechanism: str | Mechanism,
    dependence: str | Dependence | None,
    signed: bool,
    family: Family | None,
) -> tuple[Mechanism, Dependence]:
    """G for a response that can (`signed`) or cannot be negative."""
    chosen = _pick("mechanism", mechanism, MECHANISMS, Mechanism)
    if dependence is None:
        dependence = "standardized" if signed or isinstance(chosen, Copula) else "relative"
    form = _pick("dependence", dependence, DEPENDENCES, Dependence)
    if type(chosen).log_cdf is Mechanism.log_cdf and not isinstance(chosen, Copula | Exponential):
        raise SpecificationError(f"The mechanism {type(chosen).__name__} must define `log_cdf`.")
    if type(form).t is Dependence.t and type(form).h is Dependence.h:
        raise SpecificationError(f"The dependence {type(form).__name__} must define `t` or `h`.")
    objection = chosen._objection(signed, form, family)
    if objection:
        raise SpecificationError(objection)
    return chosen, form


@dataclass(frozen=True)
class Recipe:
    """A valid choice of f and G."""

    family: Family
    link: Link
    mechanism: Mechanism
    dependence: Dependence

    @classmethod
    def choose(
        cls,
        family: str | Family,
        link: str | None = None,
        mechanism: str | Mechanism | None = None,
        dependence: str | Dependence | None = None,
    ) -> Recipe:
        chosen = _pick("family", family, FAMILIES, Family)
        if getattr(chosen, "support", None) not in SUPPORTS:
            raise SpecificationError(f"A family's `support` must be one of {', '.join(SUPPORTS)}.")
        if link is not None and link not in chosen.links:
            raise SpecificationError(
                f"The family {chosen.name!r} has no link {link!r}. "
                f"Choose from: {', '.join(chosen.links)}."
            )
        mechanism = chosen._mechanism if mechanism is None else mechanism
        selection = choose_selection(mechanism, dependence, chosen.support == "real", chosen)
        return cls(chosen, _pick("link", link or chosen.links[0], LINKS, Link), *selection)

    @property
    def has_rho(self) -> bool:
        return self.mechanism._has_rho(self.family, self.dependence)

    @property
    def needs_mean(self) -> bool:
        return self.mechanism._needs_mean(self.family, self.dependence)

    @property
    def is_copula(self) -> bool:
        return isinstance(self.mechanism, Copula)

    @property
    def discrete(self) -> bool:
        return self.family.support in ("binary", "bounded_count", "count")

    @property
    def custom(self) -> list[str]:
        """The names of the user's own classes among the ingredients."""
        kinds = [type(part) for part in (self.family, self.mechanism, self.dependence)]
        return [kind.__name__ for kind in kinds if kind not in _BUILT_IN]

    def names(self) -> dict[str, str]:
        """The arguments of `choose` that give a built-in recipe again."""
        return {part: getattr(self, part).name for part in vars(self)}

    def row(self, eta: Any, extras: Sequence[Any], trials: Any = 1.0) -> FamilyLaw:
        named = dict(zip(self.family.parameters, extras, strict=True))
        if self.family.support != "bounded_count":
            trials = 1.0
        return FamilyLaw(self.family, self.link, eta, named, trials)

    def case(self, eta: Any, tau: Any, alpha: Any, extras: Sequence[Any], trials: Any) -> JointLaw:
        return JointLaw(self.row(eta, extras, trials), self.dependence, tau, alpha)

    def __str__(self) -> str:
        """Saved draws hold this text, and are matched to their model by it. Do not reword it."""
        text = (
            f"{self.family.name} response ({self.link.name} link), {self.mechanism.name} mechanism"
        )
        return text if self.is_copula else f"{text}, {self.dependence.name} dependence"
