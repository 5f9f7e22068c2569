"""Mechanisms of the form G(y) = G₀{h(y)}, one in each file. `base` has the class they extend."""
