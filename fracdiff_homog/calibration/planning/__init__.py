"""What to fit: the `FitPlan` of a case's [fit] section, or of a user's function."""
