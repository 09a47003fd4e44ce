# isort: off
from rcpca._text import shorten_labels as short_names  # noqa
from rcpca._text import shorten_distinctly as shorten_apart  # noqa
