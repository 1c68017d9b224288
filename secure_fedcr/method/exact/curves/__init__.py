"""The curves: a pilot from the cells, one update by every patient's influence, and the result."""
