"""Scans that were written to the published layout."""

import numpy as np
import pytest
import rigs

import fusiglm
from fusiglm.io.images.recordings import open_recording

pytestmark = pytest.mark.usefixtures("empty_folder")
CASES = rigs.scan_cases()


@pytest.mark.parametrize("name", CASES)
def test_each_voxel_has_its_values_its_place_and_its_start(name):
    write, frames, ends, places = CASES[name]
    pose, depth, slices, across = np.indices(frames.shape[1:])
    own = 0.11 * (across - 4), 0.4 * (slices - slices.max() / 2), -1 - 0.1 * depth
    matrices = np.array(places)[pose]
    lab = np.einsum("...ab,b...->...a", matrices[..., :3, :3], own) + 1e3 * matrices[..., :3, 3]
    expected = rigs.by_place(frames, lab[..., [0, 2, 1]] * [1, -1, 1], ends[0][pose, slices] - 0.4)
    found = rigs.as_read(open_recording(write("r.scan", frames, ends, places)))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert fusiglm.load_recording("r.scan").sizes["time"] == 12


@pytest.mark.parametrize("name", ["1, a slice", "2, a slice"])
@pytest.mark.parametrize("share", [0.02, 0.9])
def test_a_truncated_scan_is_refused(name, share):
    write, *content = CASES[name]
    with open(write("r.scan", *content), "r+b") as file:
        file.truncate(int(share * file.seek(0, 2)))
    with pytest.raises(fusiglm.InputError, match=r"r\.scan: .* truncated"):
        fusiglm.load_recording("r.scan")
