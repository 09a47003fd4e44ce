"""Converting a matplotlib figure to an SVG element that a page can hold inline."""

from __future__ import annotations

import io
import re
import threading
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from rcpca._warnings import ignore_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A marker or a shape takes about 150 bytes, and a vertex of a line 25. A figure whose data would
# take more than this embeds it as a bitmap, while its text and axes stay vectors.
_MARK_BYTES = 150
_VERTEX_BYTES = 25
_MAX_VECTOR_BYTES = 200_000
_BITMAP_DPI = 150

# matplotlib reads these only from its global settings, which two threads must not change at once.
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.image_inline": True}
_SETTINGS_LOCK = threading.Lock()

# matplotlib warns if its font lacks a character. That is harmless, as the browser draws the text.
_MISSING_GLYPH = re.compile(r"Glyph \d+ .*missing from|Matplotlib currently does not support", re.S)

# A link to an element, as in href="#m1a2b" or clip-path="url(#p3c4d)".
_LINK = re.compile(r"(?:^#|(?<=url\()#)([^)]+)")
_LINK_ATTRIBUTES = ("href", "clip-path", "style")


def render_svg(figure: Figure, id_prefix: str) -> str:
    """Return a figure as an <svg> element, with its text as text and its ids starting alike.

    All the elements of a page share one set of ids, so each figure needs its own `id_prefix`.
    """
    import matplotlib

    _rasterize_if_large(figure)
    buffer = io.BytesIO()
    with (
        _SETTINGS_LOCK,
        matplotlib.rc_context(_SVG_SETTINGS),
        ignore_warnings(condition=lambda message: bool(_MISSING_GLYPH.match(message))),
    ):
        # The layout can push the labels of axes with a fixed aspect ratio beyond the figure's edge.
        figure.savefig(buffer, format="svg", dpi=_BITMAP_DPI, bbox_inches="tight", pad_inches=0.04)
    root = ElementTree.fromstring(buffer.getvalue())
    _adapt_to_html(root)
    _rename_ids(root, id_prefix)
    return ElementTree.tostring(root, encoding="unicode")


def _rasterize_if_large(figure: Figure) -> None:
    """Have a figure's points, lines and shapes drawn as a bitmap, if they are many."""
    collections = [collection for ax in figure.axes for collection in ax.collections]
    lines = [line for ax in figure.axes for line in ax.lines]
    patches = [patch for ax in figure.axes for patch in ax.patches]
    paths = [line.get_path() for line in lines]
    marked_lines = [line for line in lines if line.get_marker() not in ("", "None")]
    n_marks = len(patches) + sum(len(line.get_path()) for line in marked_lines)
    for collection in collections:
        paths += collection.get_paths()
        n_marks += max(len(np.asarray(collection.get_offsets())), len(collection.get_paths()))
    if n_marks * _MARK_BYTES + sum(map(len, paths)) * _VERTEX_BYTES > _MAX_VECTOR_BYTES:
        for artist in (*collections, *lines, *patches):
            artist.set_rasterized(True)


def _adapt_to_html(root: ElementTree.Element) -> None:
    """Remove the XML namespaces, the metadata, and the style sheet, which would apply to a page."""
    for element in root.iter():
        element.tag = _strip_namespace(element.tag)
        element.attrib = {_strip_namespace(name): value for name, value in element.attrib.items()}
    for parent in [root, *root.findall("defs")]:
        for child in [*parent.findall("metadata"), *parent.findall("style")]:
            parent.remove(child)
    root.set("stroke-linejoin", "round")  # the rule of that style sheet
    root.set("xmlns", "http://www.w3.org/2000/svg")  # for a figure that is copied to a file


def _strip_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _rename_ids(root: ElementTree.Element, prefix: str) -> None:
    """Number the ids that are linked to, which matplotlib makes at random, and drop the others."""
    new_ids: dict[str, str] = {}

    def rename_link(match: re.Match[str]) -> str:
        return "#" + new_ids.setdefault(match[1], f"{prefix}-{len(new_ids)}")

    for element in root.iter():
        for name in _LINK_ATTRIBUTES:
            if name in element.attrib:
                element.set(name, _LINK.sub(rename_link, element.attrib[name]))
    for element in root.iter():
        old_id = element.attrib.pop("id", "")
        if old_id in new_ids:
            element.set("id", new_ids[old_id])
