"""A figure as the bytes of a file."""

import io
import warnings

import matplotlib
from matplotlib.figure import Figure


def image_of(figure: Figure, kind: str, dpi: float = 300) -> bytes:
    """The same bytes each time. In SVG text stays text, so a browser finds the letters that matplotlib's font lacks."""
    unsaid = {"svg": ("Date", "Creator", "Format", "Type"), "png": ("Software",), "pdf": ("CreationDate",)}[kind]
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mrdsl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=kind, dpi=dpi, metadata=dict.fromkeys(unsaid))
    return image.getvalue()
