"""The simulation study of Risk et al., for every method."""
