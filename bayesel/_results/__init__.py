"""From a mode or draws to answers: the fit classes, their tables, and what is derived from them."""
