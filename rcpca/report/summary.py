"""The public Summary, which renders a report as text, Markdown, HTML or LaTeX."""

from abc import ABC, abstractmethod

from rcpca._text import escape_for_console
from rcpca.report.document import Document
from rcpca.report.html import render_html
from rcpca.report.text import render_latex, render_markdown, render_text


class Summary:
    """A report. Print it, or convert it for a paper or a page; a notebook shows it as HTML.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> print(result.summary().to_markdown().splitlines()[0])
    ## Regularized Consensus PCA
    """

    def __init__(self, document: Document) -> None:
        self._document = document

    @property
    def notes(self) -> list[str]:
        """The numbered notes at the end of the report."""
        return list(self._document.notes)

    def to_text(self) -> str:
        """Return plain text, at most 100 columns wide."""
        return render_text(self._document)

    def to_markdown(self) -> str:
        """Return GitHub-flavoured Markdown."""
        return render_markdown(self._document)

    def to_html(self) -> str:
        """Return an HTML fragment."""
        return render_html(self._document)

    def to_latex(self) -> str:
        """Return a LaTeX fragment."""
        return render_latex(self._document)

    def __str__(self) -> str:
        """Return the text, with escapes for any character that the console cannot show."""
        return render_text(self._document, escape_for_console)

    __repr__ = __str__
    _repr_html_ = to_html


class SummaryMixin(ABC):
    """Mixin that displays an object as its summary, in a console and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the report."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def get_document(summary: Summary) -> Document:
    """Return a summary's content, for another renderer."""
    return summary._document
