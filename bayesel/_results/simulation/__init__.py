"""Random outcomes: simulated data sets, predictive draws and imputations."""
