"""Whether a model fits, and whether that matters.

`outcome`, `selection` and `stability` each give findings, on the tests of `moments`. `report`
gathers them in a `ModelCheck`.
"""
