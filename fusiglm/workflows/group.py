"""`init_group_wf`: the workflow across animals."""

from typing import Any

from fusiglm.core.errors import warn
from fusiglm.core.group.formula import formula_variables
from fusiglm.interfaces.regrouping import SplitContrasts
from fusiglm.io.studies.model_file import ModelLike, load_model
from fusiglm.specs.model import InputsSection, ModelSpec
from fusiglm.workflows.graph.group import add_group
from fusiglm.workflows.graph.wiring import (
    OpenWiring,
    Port,
    map_lists,
)


def _is_of_regions(inputs: InputsSection) -> bool:
    return bool(inputs.regions) and inputs.analyse not in ("voxels", "both")


def _common_mask(inputs: InputsSection) -> str | None:
    """Return the model's mask, unless it is one that only the first level can apply."""
    if inputs.mask is None or inputs.mask == "auto" or "{" in inputs.mask:
        return None
    return None if inputs.template or _is_of_regions(inputs) else inputs.mask


def _common_images(model: ModelSpec) -> dict[str, str]:
    """Return the model's template and atlas by role, if the group is of voxels."""
    inputs = model.inputs
    if _is_of_regions(inputs):
        return {}
    roles = {"template": inputs.template, "atlas": inputs.regions}
    if inputs.in_template_space is not None and "regions" not in inputs.in_template_space:
        del roles["atlas"]
    roles |= {"region_names": inputs.region_names, "hemisphere_map": inputs.hemisphere_map}
    return {
        role: path for role, path in roles.items() if path and path != "auto" and "{" not in path
    }


def init_group_wf(model: ModelLike | None = None, *, name: str = "group_wf") -> Any:
    """Build the workflow across animals, for one first-level contrast or for each of several.

    Parameters
    ----------
    model : path or mapping, optional
        A model file, or a mapping of the same form (see docs/model-file.md). Its [group],
        [inference], mask, template and atlas are used. The default is a one-sample test with FDR. A
        mask is left to the first level if it is each animal's own, or if the model has a template
        or analyses regions.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        A workflow with the inputs and outputs below, to connect to others or to give to
        `run_workflow` (see docs/workflows.md).

    Inputs (`inputnode`)
    --------------------
    contrast_files
        One contrast file, or plain map of effects, per animal. It may also be one list of them per
        animal, as a JoinNode makes of the first level's `contrast_files`. Each contrast is then
        analysed as a group of its own.
    labels
        Optional: each animal's label, by which the covariates are joined. By default it is the one
        in the name of the animal's file.
    covariates_file
        Optional: a table with a subject column, and the columns that the formula names.
    variance_files
        Optional: the variances of plain maps, which the method "mixed" needs.
    mask_file
        Optional: the voxels to fit, on the maps' grid.

    Outputs (`outputnode`)
    ----------------------
    fit_file, design_file, coverage_file
        The group's fit, its design, and a map of how many animals have each voxel. They are lists
        if there are several groups.
    contrast_files, effect_files, variance_files, statistic_files, pvalue_files, zscore_files
        For each group contrast, in the model's order, one file per group.
    thresholded_files, clusters_files
        The thresholded z maps and their tables, in the same order.

    Examples
    --------
    Test the simulated effect maps of eight animals, in which 3 by 4 voxels respond.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> from fusiglm import save_map
    >>> from fusiglm.workflows import init_group_wf, run_workflow
    >>> effects = np.random.default_rng(0).normal(size=(8, 1, 8, 10))
    >>> effects[..., 2:5, 3:7] += 5
    >>> maps = xr.DataArray(effects, dims=("subject", "k", "j", "i"))
    >>> workflow = init_group_wf({"inference": {"correction": "bonferroni"}})
    >>> workflow.inputs.inputnode.contrast_files = [
    ...     save_map(own, f"sub-{n}_effect.nc") for n, own in enumerate(maps, start=1)
    ... ]
    >>> result = run_workflow(workflow, "results", nprocs=1)
    >>> pd.read_table("results/group/test-mean_clusters.tsv")["size"].tolist()
    [12]
    """
    spec, wiring = load_model({} if model is None else model), OpenWiring(("contrast",), "group")
    if spec.inputs.exclude:
        warn(
            "[inputs] exclude applies to a study, and init_group_wf ignores it. Leave those "
            "animals out of contrast_files."
        )
    maps, shared = ["contrast_files", "variance_files"], ["labels", "covariates_file", "mask_file"]
    inputnode = wiring.identity("inputnode", maps + shared)
    if mask := _common_mask(spec.inputs):
        inputnode.inputs.mask_file = mask
    n_terms = 1 + len(formula_variables(spec.group.formula))
    split = wiring.helper(
        "split", SplitContrasts(n_terms=n_terms), **{n: Port(inputnode, n) for n in maps}
    )
    wiring.item_entities = Port(split, "entities", each=True)
    inputs = {field: Port(inputnode, field) for field in shared}
    inputs |= {field: Port(split, field, each=True) for field in ("in_files", "variance_files")}
    has_fits = spec.contrasts or (spec.first_level and spec.first_level.seeds)
    table = "edges" if spec.connectivity and not has_fits else "clusters"
    names = spec.inputs.region_names
    of_edges = {"names_file": names} if table == "edges" and names and "{" not in names else None
    spaces = {} if table == "edges" else _common_images(spec)
    nodes = add_group(wiring, {}, inputs, spec, {}, table=table, spaces=spaces, of_edges=of_edges)
    outputs = {
        field: [Port(nodes.fit, field)] for field in ("fit_file", "design_file", "coverage_file")
    }
    tables = {
        f"{n}s": [Port(t, n) for t in nodes.thresholds]
        for n in ("thresholded_file", "clusters_file")
    }
    wiring.outputnode(outputs | map_lists(nodes.contrasts) | tables)
    return wiring.workflow(name)
