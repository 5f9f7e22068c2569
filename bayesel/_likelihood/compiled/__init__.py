"""The row terms as machine code.

`kernels` compiles a recipe, `tiles` lays the data out for it, and `drivers` streams one through
the other. `linked` does so inside a PyTensor graph, and `fallback` where there is no machine code.
"""
