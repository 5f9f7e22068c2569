"""The primitives of `bayesel.ops` on PyTensor variables, with sums and integrals as graphs.

Importing any module here imports PyTensor.
"""
