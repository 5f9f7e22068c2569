"""Row terms, log f·G and log(1 − π), and their derivatives.

`Parameters` lays out and labels the parameter vector, `RowLikelihood` gives the terms of single
rows, and `Likelihood` their sum over a sample. `compiled` does the work, and `pymc` offers it
to PyMC.
"""
