"""Specs and helpers that the tests of the plots share."""

SPEC = "super ~ . | m=4, scale=true, ncomp=2"


SPARSE = "diet ~ S(., keep=5) | scale=true, ncomp=2"


def get_texts(labels):
    return [label.get_text() for label in labels]


def get_legend_labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
