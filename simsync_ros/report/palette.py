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
