"""The terms of the weak form. Each knows its own form, curves and scales, and no other term."""
