"""The analyst's report. All of it is drawn from a Result, so from opened values alone."""
