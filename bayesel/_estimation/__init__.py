"""From a likelihood to a mode or to draws.

An `Objective` joins the likelihood with `priors`. `mode` maximises it along the profile of α, and
`posterior` samples from it.
"""
