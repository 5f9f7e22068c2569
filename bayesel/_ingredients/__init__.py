"""Families, mechanisms and dependence forms. Each is written once, in `bayesel.ops`."""
