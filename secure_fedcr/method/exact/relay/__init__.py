"""The method of Risk et al. in its own order of work, from site to site."""
