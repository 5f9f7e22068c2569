"""From a fit to answers: predictions, effects, predictive draws and sensitivity."""
