"""Numbers, with no statistics.

`backend` picks the functions that suit a value: those of `arrays` for NumPy, of `tensors` for
PyTensor, or of `simd` for a kernel that is being compiled. `jit` compiles loops with numba.
"""
