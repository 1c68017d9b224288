"""Hazard ratios: for the exposure under the study's weights, and by regression within sites."""
