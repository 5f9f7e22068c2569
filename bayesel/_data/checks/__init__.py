"""Refuse data that cannot support a model: gaps, collinear columns, separation, too few rows.

Each message names the column, the rows and the cure.
"""
