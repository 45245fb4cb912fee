"""The nodes with which the builders regroup and join lists of files."""

from collections.abc import Sequence
from typing import Any

from nipype import Merge
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    TraitedSpec,
    traits,
)

from fusiglm.core.errors import InputError, listing, warn
from fusiglm.interfaces.listing import Lister
from fusiglm.io.bids_names import entities_in
from fusiglm.io.stored.contrast import count_rows
from fusiglm.io.studies.names import check_distinct


class _SplitContrastsInputSpec(BaseInterfaceInputSpec):
    contrast_files = traits.Any(mandatory=True)
    variance_files = traits.Any()
    n_terms = traits.Int(1, usedefault=True, desc="The least rank that the group design can have.")


class _SplitContrastsOutputSpec(TraitedSpec):
    in_files = traits.List(desc="For each group, its animals' files.")
    variance_files = traits.List()
    entities = traits.List(desc="For each group, its contrast if there may be several.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _by_contrast(animals: Sequence[Any]) -> dict[str, list[str]]:
    """Regroup each animal's list by the contrast in the files' names, or else by position."""
    named = []
    for files in map(_as_list, animals):
        names = [entities_in(str(f)).get("contrast", str(n)) for n, f in enumerate(files, start=1)]
        if len(set(names)) < len(names):
            raise InputError(
                f"{files[0]}: one animal's list has a contrast twice. Combine its runs first."
            )
        named.append(dict(zip(names, map(str, files), strict=True)))
    for own in named:
        if own.keys() != named[0].keys():
            raise InputError(
                f"one animal has the contrasts {listing(named[0])}, and another {listing(own)}. "
                "Give the same for each."
            )
    check_distinct(named[0], "contrasts")
    return {name: [files[name] for files in named] for name in named[0]}


class SplitContrasts(Lister):
    """Turn one list of contrasts per animal into one list of animals per contrast."""

    input_spec = _SplitContrastsInputSpec
    output_spec = _SplitContrastsOutputSpec

    def _can_test(self, name: str, files: Sequence[str]) -> bool:
        rows = list(filter(None, map(count_rows, files)))
        if not rows or len(rows) >= min(rows) + self.inputs.n_terms or min(rows) == 1:
            return True
        warn(
            f"contrast {name!r} stops at the subject level: its {min(rows)} rows are too many for "
            f"{len(rows)} subjects. Test fewer rows at once, or each on its own."
        )
        return False

    def _run_interface(self, runtime: Any) -> Any:
        given, variances = _as_list(self.inputs.contrast_files), self.inputs.variance_files
        if not any(isinstance(item, list | tuple) for item in given):
            self._results = {"in_files": [given], "entities": [{}]}
            if variances:
                self._results["variance_files"] = [_as_list(variances)]
            return runtime
        groups = _by_contrast(given)
        names = [name for name, files in groups.items() if self._can_test(name, files)]
        self._results["in_files"] = [groups[name] for name in names]
        self._results["entities"] = [{"contrast": name} for name in names]
        if variances:
            paired = _by_contrast(variances)
            if paired.keys() != groups.keys():
                raise InputError("variance_files are of other contrasts. Give one for each effect.")
            self._results["variance_files"] = [paired[name] for name in names]
        return runtime


class Gather(Merge):
    """Join a builder's outputs into one list."""


class GatherOne(Merge):
    """The same, but a single file stands alone."""

    def _outputs(self) -> Any:
        outputs = super()._outputs()
        outputs.add_trait("out", traits.Any)
        return outputs

    def _list_outputs(self) -> dict[str, Any]:
        files = super()._list_outputs()["out"]
        return {"out": files[0] if len(files) == 1 else files} if files else {}
