"""Dual porosity: the capacity c*(z) of a cell whose slow parts lag behind the mean."""
