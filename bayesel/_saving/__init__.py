"""The file format.

`files` writes and reads a model with its fit, `storage` holds the data and the draws, and
`encoding` single columns.
"""
