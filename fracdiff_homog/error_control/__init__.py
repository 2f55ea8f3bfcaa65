"""Error control: it solves an equation on several meshes and steps, and compares the outputs.

It knows no physics. Of an equation it needs only the scales that its medium and its terms state.
"""
