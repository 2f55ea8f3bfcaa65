"""Media whose cell changes with x: cell problems at some points, and interpolation between."""
