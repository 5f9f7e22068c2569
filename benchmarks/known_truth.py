"""Real outcomes, hidden by known rules: does a correction find the mean that was hidden?

Each problem draws rows from a data set in which the outcome is recorded for all, adds a valid
instrument `z`, and hides outcomes by a rule. No family is exactly right for these outcomes, as in
practice. The truth is the data set's own mean, and errors are in units of its standard deviation.

    python -m benchmarks.known_truth [STUDY ...] [--seeds 10]

The studies are `hidden` (the six rules), `tails` (a rule in which both tails refuse) and `alarms`
(how often the warning is given where the fitted family is true).
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, ndtr, ndtri

import bayesel

ROWS = 4000

# The chance of being seen, from the index of the covariates and the instrument, the outcome's rank
# in (0, 1), and the normal score of its residual.
Rule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
RULES: dict[str, Rule] = {
    "at random": lambda index, rank, residual: ndtr(index),
    "high seen": lambda index, rank, residual: ndtr(index + 0.6 * ndtri(rank)),
    "low seen": lambda index, rank, residual: ndtr(index - 0.6 * ndtri(rank)),
    "logit of rank": lambda index, rank, residual: expit(1.7 * index - 3 * (rank - 0.5)),
    "step": lambda index, rank, residual: ndtr(index + 0.5 - (rank > 0.5)),
    "shared error": lambda index, rank, residual: ndtr(index + 0.6 * residual),
}


@dataclass(frozen=True)
class Population:
    """Covariates and the outcome `y`, with the family that a user would try first."""

    name: str
    data: pd.DataFrame
    family: str

    @property
    def formulas(self) -> tuple[str, str]:
        terms = " + ".join(self.data.columns.drop("y"))
        return f"y ~ {terms}", f"seen ~ z + {terms}"


def populations() -> Iterator[Population]:
    doctor = bayesel.datasets.load("doctor_visits")
    people = doctor[["age", "kids", "education", "married", "female"]]
    yield Population("saw a doctor", people.assign(y=doctor["doctor"]), "bernoulli")
    yield Population("visits", people.assign(y=doctor["visits"]), "poisson")
    yield Population("income", people.assign(y=doctor["income"]), "normal")
    credit = bayesel.datasets.load("credit_cards")
    applicants = credit[["age", "income", "owns_home", "dependents", "self_employed"]]
    yield Population("reports", applicants.assign(y=credit["reports"]), "poisson")
    spending = bayesel.datasets.load("medical_spending").query("spending > 0")
    patients = spending[["age", "female", "education", "minority", "chronic", "insured"]]
    yield Population("spending", patients.assign(y=spending["spending"]), "gamma")
    yield Population("log spending", patients.assign(y=np.log(spending["spending"])), "normal")


def hide(population: Population, rule: Rule, seed: int | list[int]) -> pd.DataFrame:
    """A sample with `z` and `seen`, whose `y` is NaN where it was not seen."""
    rng, data = np.random.default_rng(seed), population.data.astype(float)
    rank = (data["y"].rank() / (len(data) + 1)).to_numpy()
    X = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    residual = ndtri(rank) - X @ np.linalg.lstsq(X, ndtri(rank))[0]
    first = (X[:, 1] - X[:, 1].mean()) / X[:, 1].std()
    rows, z = rng.integers(len(data), size=ROWS), rng.normal(size=ROWS)
    chance = rule(0.5 + 0.3 * first[rows] + 0.8 * z, rank[rows], residual[rows] / residual.std())
    seen = rng.random(ROWS) < chance
    sample = data.iloc[rows].reset_index(drop=True)
    return sample.assign(z=z, seen=seen.astype(int), y=sample["y"].where(seen))


def both_tails(index: np.ndarray, rank: np.ndarray, residual: np.ndarray) -> np.ndarray:
    return ndtr(index + 0.35 - 0.35 * ndtri(rank) ** 2)


TAILS: dict[str, Rule] = {"both tails": both_tails}


def answer(formulas: tuple[str, str], data: pd.DataFrame, how: str = "fit_mle", **options) -> dict:
    """The population mean, whether the model was said to move it, and whether anything was said."""
    with warnings.catch_warnings(action="ignore", category=bayesel.SelectionWarning):
        model = bayesel.SelectionModel(*formulas, data, **options)
        frame = model.population_mean(getattr(model, how)())
    said = frame.attrs["warnings"]
    warned = any("moves the answer" in message for message in said)
    return frame.iloc[0].to_dict() | {"warned": warned, "any warning": bool(said)}


def solve(population: Population, rule: str, seed: list[int], methods: dict) -> list[dict]:
    data, y = hide(population, (RULES | TAILS)[rule], seed), population.data["y"]
    rows = []
    for method, options in methods.items():
        found = answer(population.formulas, data, **{"family": population.family} | options)
        rows.append(
            {
                "method": method,
                "outcome": population.name,
                "error": (found["estimate"] - y.mean()) / y.std(),
                "selected error": (found["selected_mean"] - y.mean()) / y.std(),
                "covers": found["lower"] <= y.mean() <= found["upper"],
                "width": (found["upper"] - found["lower"]) / y.std(),
                "warned": found["warned"],
            }
        )
    return rows


def study(rules: dict[str, Rule], methods: dict, seeds: int, jobs: int = 1) -> pd.DataFrame:
    """A row for each outcome, rule, seed and method."""
    problems = [
        (population, name, [i, j, seed])
        for i, population in enumerate(populations())
        for j, name in enumerate(rules)
        for seed in range(seeds)
    ]
    found = Parallel(jobs)(delayed(solve)(p, r, s, methods) for p, r, s in problems)
    pairs = zip(problems, found, strict=True)
    return pd.DataFrame([row | {"rule": name} for (_, name, _), rows in pairs for row in rows])


def summary(rows: pd.DataFrame) -> pd.Series:
    missed = rows["error"].abs() > 0.1
    return pd.Series(
        {
            "rmse": np.sqrt((rows["error"] ** 2).mean()),
            "covers": rows["covers"].mean(),
            "width": rows["width"].mean(),
            "misses": missed.sum(),
            "warned of": rows["warned"][missed].mean(),
            "warned": rows["warned"].mean(),
        }
    )


def show(rows: pd.DataFrame, *by: str) -> None:
    print(rows.groupby(["method", *by], sort=False).apply(summary).round(3).to_string(), end="\n\n")


METHODS = {"usual family": {}, "semiparametric": {"family": "semiparametric"}}


def hidden(seeds: int, jobs: int) -> None:
    rows = study(RULES, METHODS, seeds, jobs)
    print(f"Selected rows alone: rmse {np.sqrt((rows['selected error'] ** 2).mean()):.3f}\n")
    for by in ((), ("outcome",), ("rule",)):
        show(rows, *by)


def tails(seeds: int, jobs: int) -> None:
    bent = {"family": "semiparametric", "dependence": "flexible"}
    methods = METHODS | {"flexible": bent, "flexible, fit_map": bent | {"how": "fit_map"}}
    rows = study(TAILS, methods, seeds, jobs)
    show(rows)
    show(rows, "outcome")


TRUE_FAMILIES = {
    "bernoulli": {},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"phi": 2.0},
    "exponential": {},
    "gamma": {"phi": 2.0},
    "inverse_gaussian": {"phi": 4.0},
    "normal": {"sigma": 1.0},
    "student_t": {"sigma": 1.0, "nu": 5.0},
    "poisson_lognormal": {"sigma": 0.6},
    "ordinal": {"cut[0|1]": -0.8, "cut[1|2]": 0.0, "cut[2|3]": 1.0},
}


def on_true_family(family: str, seed: int) -> dict:
    """On a sample from the family itself, of random size, slope and dependence."""
    rng = np.random.default_rng([list(TRUE_FAMILIES).index(family), seed])
    rows, alpha = rng.choice([500, 1500, ROWS]), rng.uniform(-0.8, 0.8)
    params = {"beta[x]": rng.uniform(0.2, 0.9), "gamma[x]": 0.3, "gamma[z]": 0.8, "alpha": alpha}
    params |= {"gamma[Intercept]": 0.5, **TRUE_FAMILIES[family]}
    params |= {} if family == "ordinal" else {"beta[Intercept]": 0.4}
    extra = {"binomial": {"trials": 6}, "ordinal": {"scores": [-1.3, -0.4, 0.4, 1.4]}}
    options, formulas = {"family": family, **extra.get(family, {})}, ("y ~ x", "seen ~ x + z")
    covariates = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x", "z"])
    data = bayesel.simulate(*formulas, covariates, params, random_seed=rng, **options)
    return answer(formulas, data, **options)


def alarms(seeds: int, jobs: int) -> None:
    for family in TRUE_FAMILIES:
        found = Parallel(jobs)(delayed(on_true_family)(family, seed) for seed in range(20 * seeds))
        frame = pd.DataFrame(found)
        print(f"{family}: {frame['warned'].sum()} false alarms in {len(frame)}", end="; ")
        print(f"{frame['any warning'].sum()} had a warning of any kind", flush=True)


def main() -> None:
    studies = {one.__name__: one for one in (hidden, tails, alarms)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(studies)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        studies[name](arguments.seeds, arguments.jobs)


if __name__ == "__main__":
    # Under its own name, so that joblib's workers can import what they are sent.
    from benchmarks import known_truth

    known_truth.main()
