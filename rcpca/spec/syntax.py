# isort: off
from rcpca.spec.parser import suggest_name as suggest  # noqa
from rcpca.spec.parser import add_backtick_hint as with_backtick_hint  # noqa
