"""Solving a problem to a stated accuracy: the choice of its mesh, and the error bar."""
