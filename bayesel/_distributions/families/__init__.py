"""The built-in families, by name."""

from bayesel._distributions.families.bernoulli import Bernoulli
from bayesel._distributions.families.binomial import Binomial
from bayesel._distributions.families.exponential import Exponential
from bayesel._distributions.families.gamma import Gamma
from bayesel._distributions.families.inverse_gaussian import InverseGaussian
from bayesel._distributions.families.negative_binomial import NegativeBinomial
from bayesel._distributions.families.normal import Normal
from bayesel._distributions.families.ordinal import Ordinal
from bayesel._distributions.families.poisson import Poisson
from bayesel._distributions.families.poisson_lognormal import PoissonLognormal
from bayesel._distributions.families.semiparametric import Semiparametric
from bayesel._distributions.families.student_t import StudentT
from bayesel._distributions.family import Family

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
        Ordinal(),
        Semiparametric(),
    )
}
