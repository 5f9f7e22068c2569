"""The likelihood as a PyMC distribution, `Selection`.

A distribution that is a built-in family runs on the kernels, and any other as a plain graph.
`selection` reads the user's arguments, `variable` is the Op, and `log_probability` picks the path.
Importing any module here imports PyMC.
"""
