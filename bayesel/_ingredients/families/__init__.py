"""The built-in families, by name."""

from bayesel._ingredients.families.bernoulli import Bernoulli
from bayesel._ingredients.families.binomial import Binomial
from bayesel._ingredients.families.exponential import Exponential
from bayesel._ingredients.families.gamma import Gamma
from bayesel._ingredients.families.inverse_gaussian import InverseGaussian
from bayesel._ingredients.families.negative_binomial import NegativeBinomial
from bayesel._ingredients.families.normal import Normal
from bayesel._ingredients.families.poisson import Poisson
from bayesel._ingredients.families.poisson_lognormal import PoissonLognormal
from bayesel._ingredients.families.student_t import StudentT
from bayesel._ingredients.family import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Bernoulli(),
        Binomial(),
        Poisson(),
        NegativeBinomial(),
        Exponential(),
        Gamma(),
        InverseGaussian(),
        Normal(),
        StudentT(),
        PoissonLognormal(),
    )
}
