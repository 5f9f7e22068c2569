"""Does the population mean move under a flexible f, or under a flexible G too?"""

from __future__ import annotations

import numpy as np

from bayesel._results.checks.finding import Finding
from bayesel._results.population.answer import Comparison
from bayesel._results.population.reference import MATERIAL

CHECKS = {"score": "flexible f", "flexible": "flexible G"}
MODELS = {"score": "flexible f", "flexible": "flexible f and G"}


def stability(comparison: Comparison) -> Finding:
    check, gap = CHECKS[comparison.dependence], float(comparison.gaps[0])
    finding = (
        f"The population mean is {comparison.ours.mean[0]:.4g} here, and {comparison.means[0]:.4g} "
        f"with a {MODELS[comparison.dependence]}: a gap of {gap:.3f} sd of the seen outcomes."
    )
    p_value = comparison.evidence.p_value
    if comparison.contradicted() is not None:
        step = f"{comparison.cure}."
        return Finding(check, "problem", f"{finding} That model fits better.", step, gap, p_value)
    if gap > MATERIAL or np.isnan(gap):
        step = "The data cannot tell which is right. Report both, or sensitivity()."
        if comparison.evidence.statistic < 0:
            step = "This model fits better than the flexible one, so keep it."
        return Finding(check, "note", finding, step, gap, p_value)
    return Finding(check, "ok", finding, "", gap, p_value)


def not_judged(reason: str, step: str) -> list[Finding]:
    return [
        Finding(check, "note", f"Not judged, because {reason}.", step) for check in CHECKS.values()
    ]
