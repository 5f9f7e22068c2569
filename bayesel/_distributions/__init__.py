"""The density f, the mechanism G and the index h, each written once in `bayesel.ops`.

A `Recipe` is a valid choice of one of each. The same formulas run on arrays, build a PyTensor
graph and compile to kernels.
"""
