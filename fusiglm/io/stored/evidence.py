"""The file of what one animal's runs say about the HRF, from which a study's is learned."""

from pathlib import Path

import numpy as np

from fusiglm.core.response.evidence import Evidence, Panel
from fusiglm.core.response.learning import Responding
from fusiglm.core.response.pooling import AnimalEvidence
from fusiglm.io.stored.fit import free_variable
from fusiglm.io.stored.netcdf import Variable, read_netcdf, write_netcdf
from fusiglm.io.text import PathLike

_ARRAYS = ("voxels", "products", "levels", "null_scores")
_NUMBERS = ("count", "focal", "length", "firmness")


def save_evidence(path: Path, animal: AnimalEvidence) -> Path:
    responding, evidence = animal.responding, animal.responding.evidence
    owners = np.empty(evidence.voxels.size, np.int32)
    for number, panel in enumerate(evidence.panels):
        owners[panel.places] = number
    arrays = {name: getattr(evidence, name) for name in _ARRAYS} | {
        "panel": owners,
        "grams": np.array([panel.gram for panel in evidence.panels]),
        "dofs": np.array([panel.dof for panel in evidence.panels]),
        "diffuse": responding.diffuse,
    }
    variables: dict[str, Variable] = {}
    for name, values in arrays.items():
        variables |= free_variable(name, values)
    metadata = {name: getattr(responding, name) for name in _NUMBERS}
    metadata |= {"conditions": animal.conditions, "n_runs": evidence.n_runs}
    return write_netcdf(path, "evidence", variables, {}, metadata, 1)


def load_evidence(path: PathLike) -> AnimalEvidence:
    with read_netcdf(Path(path), "evidence") as (file, metadata):
        owners, each = file["panel"][()], zip(file["grams"][()], file["dofs"][()], strict=True)
        evidence = Evidence(
            panels=[Panel(np.flatnonzero(owners == n), *own) for n, own in enumerate(each)],
            n_runs=metadata["n_runs"],
            **{name: file[name][()] for name in _ARRAYS},
        )
        numbers = {name: metadata[name] for name in _NUMBERS}
        responding = Responding(evidence, diffuse=file["diffuse"][()], **numbers)
        return AnimalEvidence(tuple(metadata["conditions"]), responding)
