"""Finding the regions of an image that move."""
