"""Where the map lies in the world: by gravity, markers, GNSS, and as it was saved."""
