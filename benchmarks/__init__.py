"""Measurements of speed, of the search's reliability, and of calibration."""
