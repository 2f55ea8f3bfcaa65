"""How far a computed κ* may lie from the exact one, and whether an image is representative."""
