"""The mean of the outcome over all rows, seen or not.

`completion` keeps each seen outcome and predicts the unseen, `estimate` adds the uncertainty,
`reference` asks whether a model with fewer assumptions agrees, and `table` reports it all.
"""
