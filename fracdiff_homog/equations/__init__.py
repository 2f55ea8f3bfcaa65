"""The equations, each a medium and a list of terms: fine, homogenized, or in a user's own space."""
