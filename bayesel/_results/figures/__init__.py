"""The figures that results draw of themselves. Importing any module here imports Matplotlib."""
