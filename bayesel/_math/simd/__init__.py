"""A tracer that turns formulas into vectorised machine code, with their derivatives.

A formula is run once on `Jet` objects. That writes LLVM code on explicit vectors of rows, which
numba's code generator compiles. A loop's exit test looks at a whole vector, so adaptive sums and
quadrature stay vectorised, which an auto-vectoriser cannot do.

`native` compiles and loads that code. Where it cannot, `interpreter` runs the same code with NumPy.
"""
