"""The mean of the outcome over all rows, seen or not.

`completion` keeps each seen outcome and predicts the unseen, `estimate` adds the uncertainty,
and `answer` sets it beside that of the `reference`, a model with fewer assumptions.
"""
