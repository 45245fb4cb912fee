import gzip

import numpy as np
import pytest

from fusiglm.io.images.sparse import gzip_sparse


@pytest.mark.parametrize("count", [0, 1, 30, 5000, 300_000])
@pytest.mark.parametrize(("dtype", "fill"), [(np.float32, np.nan), (np.float64, 0)])
def test_a_sparse_gzip_inflates_to_the_whole_array(count, dtype, fill):
    random = np.random.default_rng(count)
    voxels = np.sort(random.choice(300_000, count, replace=False))
    values, whole = random.random((2, count)).astype(dtype), np.full((2, 300_000), fill, dtype)
    whole[:, voxels] = values
    packed = gzip_sparse(b"head", voxels, values, 300_000, fill, 3)
    assert gzip.decompress(packed) == b"head" + whole.tobytes()
