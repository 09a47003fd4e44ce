# isort: off
from rcpca.report.html import CollapsedTable as Folded  # noqa
from rcpca.report.html import PageHeader as Opening  # noqa
from rcpca.report.html import PageElement as Part  # noqa
from rcpca.report.html import PageFigure as Picture  # noqa
from rcpca.report.html import PageSection as Section  # noqa
from rcpca.report.html import render_page as page  # noqa
