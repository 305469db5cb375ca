import numpy as np
import scipy.sparse as sp

from gpucs.linear.partial_svd import PartialSVD
from tests.reference import relative


def test_the_rank_follows_the_threshold_up_and_down(rng):
    U, V = (np.linalg.qr(rng.standard_normal((n, 70)))[0] for n in (90, 70))
    s, svd = 0.8 ** np.arange(70), PartialSVD()
    for rank in (2, 14, 50, 3, 0):
        threshold = s[rank] * 1.1
        found = svd.shrink(sp.csr_array(U * s @ V.T), threshold, 1e-9, s)
        assert len(found.s) == rank
        assert not rank or relative(found.dense(), U * np.maximum(s - threshold, 0) @ V.T) < 1e-8
