"""The cell problem on an image, by Q1 elements (an upper bound) or finite volumes (a lower one)."""
