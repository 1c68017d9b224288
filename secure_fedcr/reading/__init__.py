"""Plans, mappings and site files, from disk to checked values."""
