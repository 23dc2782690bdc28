"""The colours of the page and of the picture. The page has them as CSS variables."""

COLORS = {
    "page": "#0b0e14",
    "card": "#141924",
    "stage": "#232a38",
    "rule": "#262e3f",
    "text": "#e6eaf2",
    "muted": "#93a0b8",
    "good": "#4ade9b",
    "bad": "#ff7a70",
    "path": "#ffb224",
    "keyframe": "#58b7ff",
    "loop": "#e879f9",
    "doubt": "#ff3b30",
    "truth": "#ffffff",
}

# None is near the colours of loops, doubts or ground truth.
_ROBOTS = ("#58b7ff", "#ffd84d", "#4ade9b", "#b69cff", "#ffb3a7", "#5eead4", "#bef264", "#d6b48a")


def robot_color(number: int) -> str:
    """Also that of its markers in RViz."""
    return _ROBOTS[number % len(_ROBOTS)]
