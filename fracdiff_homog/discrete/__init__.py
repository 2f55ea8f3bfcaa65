"""From an equation and a mesh to the discrete system  ∂^α (M u) + K u = F(t),  with its outputs.

This part knows what a term may add to M, K and F. It knows no term and no equation.
"""
