# isort: off
from rcpca.spec.options import document_options as lists_options  # noqa
