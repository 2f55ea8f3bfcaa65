"""The results of a fit as tables and figures, and in their folder."""
