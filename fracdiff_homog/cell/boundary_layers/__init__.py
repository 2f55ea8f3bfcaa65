"""Problems on strips of the medium, which show what happens near a side of the domain."""
