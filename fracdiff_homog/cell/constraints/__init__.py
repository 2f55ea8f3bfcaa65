"""How the sides of the cell are joined: periodicity, mirrors, and meshes that do not match."""
