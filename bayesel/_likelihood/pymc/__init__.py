"""The likelihood as a PyMC distribution, `Selection`.

A distribution that is a built-in family runs on the kernels, and any other as a plain graph.
Importing any module here imports PyMC.
"""
