"""From a table and formulas to terms.

`preparation` makes a checked `Sample`. Its `Covariates` hold a `Predictor`, a list of terms, for
each formula, and its `Design` makes the same for new rows.
"""
