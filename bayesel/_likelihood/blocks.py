"""The blocks of the parameter vector: one for each predictor, the bends and the cut points."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from bayesel._data.predictors import ALPHA, OUTCOME, SELECTION
from bayesel._data.terms import INTERCEPT
from bayesel._distributions.recipe import Recipe

BEND, CUT = "bend", "cut"


@dataclass(frozen=True)
class Block:
    """The parameters of one `part` of the model, which are the posterior's variable `name`.

    `terms` is None for a scalar. A `positive` part has a log link: its scalar is reported as it
    is, and the coefficients of its formula on the log scale.
    """

    part: str
    name: str
    start: int
    terms: tuple[str, ...] | None
    positive: bool = False

    @property
    def size(self) -> int:
        return 1 if self.terms is None else len(self.terms)

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.terms is None else [f"{self.name}[{t}]" for t in self.terms]

    @property
    def dim(self) -> str:
        return f"{self.part}_term"

    @property
    def shared(self) -> bool:
        """Whether each parameter is an input of the rows' likelihood, and no coefficient."""
        return self.part in (BEND, CUT)

    @property
    def varies(self) -> bool:
        """Whether it has a column for each coefficient."""
        if self.part in (OUTCOME, SELECTION):
            return True
        return not self.shared and self.terms not in (None, (INTERCEPT,))


def lay_out(recipe: Recipe, terms: Mapping[str, tuple[str, ...]]) -> Iterator[Block]:
    """In the order of the kernels' inputs. `terms` has the columns of each formula."""
    bends, cuts = recipe.dependence._bends, recipe.family._cuts
    parts = [(OUTCOME, "beta", terms[OUTCOME]), (SELECTION, "gamma", terms[SELECTION])]
    rest: list[tuple[str, str, tuple[str, ...] | None]] = [(ALPHA, ALPHA, terms.get(ALPHA))]
    rest += [(BEND, BEND, bends)] if bends else []
    rest += [(p, f"log_{p}" if p in terms else p, terms.get(p)) for p in recipe.family.parameters]
    rest += [(CUT, CUT, cuts)] if cuts else []
    start = 0
    for part, name, columns in (*parts, *rest):
        block = Block(part, name, start, columns, part in recipe.family.parameters)
        start += block.size
        yield block
