"""The error rates of maps that were carried to a template, for docs/calibration.md."""

import itertools
import tempfile
from contextlib import chdir

from group_calibration import header, row

import placed


def null_table():
    header("Recordings", "Noise", "Animals differ", "One animal", "ols", "mixed")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        placed.write_template()
        for seed, (thin, shared, between) in enumerate(itertools.product((1, 0), (0, 1.5), (0, 1))):
            rates = placed.null_rates(seed, 100, 8, between=between, shared=shared, thin=thin)
            cells = [f"{usual:.1f} / {strict:.2f}" for usual, strict in rates.values()]
            kind = ("slices" if thin else "volumes", "smooth" if shared else "independent")
            row(*kind, "yes" if between else "no", "" if between else cells[0], *cells[1:])


PARTS = {"templates": null_table}
