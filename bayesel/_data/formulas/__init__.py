"""From the text of a formula to design columns: parsing, evaluation and encoding.

`safety` says which formulas a saved file may hold.
"""
