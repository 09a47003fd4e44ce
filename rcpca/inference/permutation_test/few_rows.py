# isort: off
from rcpca.inference.permutation_test.dimensions import UCentring as UCentring  # noqa
from rcpca.inference.permutation_test.dimensions import compute_min_p_pvalue as joint_pvalue  # noqa
