"""The row likelihood: log f G, log(1 - pi) and their derivatives, as compiled kernels."""
