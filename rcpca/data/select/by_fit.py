# isort: off
from rcpca.data.new_data import NewData as NewData  # noqa
