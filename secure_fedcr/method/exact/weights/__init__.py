"""The propensity model, and the weights that follow from it."""
