"""The report's sections on where each recording lies in the template, and on their coverage."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.space.agreement import Agreement
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.covered import CoveredGrid, count_cover
from fusiglm.io.images.views import View
from fusiglm.models.spaces import carrying
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.registration import Registration
from fusiglm.report.drawing.colours import MAGMA, ColourScale
from fusiglm.report.drawing.svg import Figure
from fusiglm.report.maps import Backdrop, brightness, region_marks, size_figure
from fusiglm.report.mosaic import Mosaic

_MOST_PLANES = 2
# In pixels.
_PANEL, _GAP, _ABOVE, _BELOW = 235, 10, 22, 28


def _packed(voxels: Indices) -> str:
    steps = np.diff(voxels, prepend=0).astype("<i4")
    return base64.b64encode(zlib.compress(steps.tobytes())).decode()


def _unpacked(text: str) -> Indices:
    return np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i4"), dtype=np.intp)


def _on_template(
    backdrop: Backdrop, carried: Floats, grid: CoveredGrid, most: int
) -> tuple[Mosaic, Floats, Regions | None]:
    """Return the animal in colour, with the template in grey around it."""
    mosaic = Mosaic.of(grid, np.zeros(grid.size), most)
    own = mosaic.cut(carried, grid)
    grey = 0.7 * backdrop.grey(mosaic)[..., None]
    warm = ColourScale.between(-0.18, 1, MAGMA)(brightness(own))
    return mosaic, np.where(np.isfinite(own)[..., None], warm, grey), backdrop.regions(mosaic)


def _fused(
    registration: Registration, image: Floats, atlas: Atlas | None
) -> tuple[Mosaic, Floats, Regions | None]:
    """Return the recording's own planes in magenta over the template in green."""
    grid = registration.recording.grid
    mosaic = Mosaic.of(grid, np.zeros(grid.size), _MOST_PLANES)
    template = carrying.to_recording(registration.template, registration, "nearest")
    own, under = brightness(mosaic.cut(image)), brightness(mosaic.cut(template))
    regions = None if atlas is None else atlas.carried(registration)
    shown = regions and replace(regions, labels=regions.labels[mosaic.voxels])
    return mosaic, np.stack([own, under, own], axis=-1), shown


def registration_section(
    registration: Registration, image: Floats, agreement: Agreement, atlas: Atlas | None
) -> dict[str, Any]:
    """`image` is the recording's mean, or what stands for it."""
    carried = carrying.carried(image[None], registration, smooth=True)
    grid = carried.grid
    fused, backdrop = _fused(registration, image, atlas), Backdrop(registration.template, atlas)
    panels = {
        "On the template": _on_template(backdrop, carried.values[0], grid, fused[0].numbers.size),
        "In its own plane": fused,
    }
    widths = [_PANEL * mosaic.numbers.size for mosaic, _, _ in panels.values()]
    tallest = max(own * panel[0].aspect for own, panel in zip(widths, panels.values(), strict=True))
    inner = float(np.clip(tallest, 80, 1.2 * _PANEL))
    figure, left = Figure(sum(widths) + 2 * _GAP, inner + _ABOVE + _BELOW), _GAP / 2
    for width, (title, (mosaic, colours, regions)) in zip(widths, panels.items(), strict=True):
        panel = mosaic.panel(colours, region_marks(mosaic, regions))
        figure.add(replace(panel, title=title), left, _ABOVE, width, inner)
        left += width + _GAP
    return {
        "image": figure.encode(),
        "overlap": round(agreement.overlap, 4),
        "fit": agreement.fit and round(agreement.fit, 4),
        "transforms": list(registration.names),
        "covered": _packed(grid.voxels),
        "view": grid.view and vars(grid.view),
    }


def coverage_section(
    sections: Sequence[dict[str, Any]],
    subjects: Sequence[str],
    template: Image,
    atlas: Atlas | None,
    svg: Path,
) -> dict[str, Any]:
    """Count the animals whose field of view holds each voxel of the template."""
    by_subject: dict[str, list[Indices]] = {}
    for subject, section in zip(subjects, sections, strict=True):
        by_subject.setdefault(subject, []).append(_unpacked(section["covered"]))
    each = [count_cover(template.volume, own)[0] for own in by_subject.values()]
    voxels, counts = count_cover(template.volume, each)
    grid = CoveredGrid.of(template.volume, voxels, View(**sections[0]["view"]))
    backdrop = Backdrop(template, atlas)
    return {
        "image": size_figure(counts, backdrop, grid, "animals", large=True).encode(svg),
        "n_subjects": len(each),
        "by_any": int(voxels.size),
        "by_all": int(np.sum(counts == len(each))),
    }
