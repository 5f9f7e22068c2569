"""From a likelihood to a fit: the mode and its profile, priors, and sampling."""
