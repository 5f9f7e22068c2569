"""Predictions and effects, by the delta method for a mode and draw by draw for a posterior."""
