"""A fit's forward model: the curves of one problem after another. Start at forward.py."""
