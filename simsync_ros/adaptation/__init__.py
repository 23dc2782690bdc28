"""Adapting a depth network to a site and a camera, with a user's own maps as the teacher."""
