"""Mechanisms in which selection and the response have correlated errors, one in each file."""
