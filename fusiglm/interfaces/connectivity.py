"""The node that correlates a run's regions with each other."""

from pathlib import Path

from nipype.interfaces.base import File, isdefined, traits

from fusiglm.core.errors import NotEstimableError
from fusiglm.engine.nodes.inputs import settings_of
from fusiglm.engine.nodes.traits import InputPath
from fusiglm.interfaces.contrasts import ContrastOutputs
from fusiglm.interfaces.first_level import censor_trait, notes_trait, read_designs
from fusiglm.interfaces.kernels import prepare_kernels
from fusiglm.interfaces.naming import NamedStep
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.studies.run_tables import read_kept
from fusiglm.io.text import json_bytes, write_atomically
from fusiglm.specs.connectivity import ConnectivitySpec
from fusiglm.specs.settings import ScalingSpec


class _EstimateConnectivityInputSpec(settings_of(ConnectivitySpec, ScalingSpec)):  # type: ignore[misc]
    in_file = InputPath(mandatory=True, desc="A table of traces, such as ExtractRegions'.")
    design_file = InputPath(
        desc="BuildDesign's, or a table with a row per frame: what to take out of every trace. "
        "By default only its mean."
    )
    notes_file = notes_trait()
    censor_file = censor_trait()
    phase = traits.Str(
        desc="For a design of phases: one of them, one of their bins, or 'baseline'."
    )
    allow_missing = traits.Bool(
        False,
        usedefault=True,
        desc="If the run lacks the phase or has too few frames, give only a contrast_file that "
        "CombineFixedEffects leaves out, rather than fail.",
    )

    def has_sidecar(self, name: str) -> bool:
        return name == "design_file" and not isdefined(self.notes_file)


class _EstimateConnectivityOutputSpec(ContrastOutputs):
    diagnostics_file = File(
        exists=True, desc="The independent values behind an edge, and the automatic steps, as JSON."
    )


class EstimateConnectivity(NamedStep):
    """Correlate every pair of a run's regions. Fisher's z is the effect of a contrast."""

    input_spec = _EstimateConnectivityInputSpec
    output_spec = _EstimateConnectivityOutputSpec

    def own_entities(self) -> dict[str, str]:
        return {"contrast": f"connectivity {self.given('phase') or ''}".strip()}

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.stored.contrast import save_contrast_maps
        from fusiglm.models.designs import Designs
        from fusiglm.models.preparation import RunInputs
        from fusiglm.models.readouts.connectivity import RunMatrices

        recording, phase = open_recording(self.inputs.in_file), self.given("phase")
        censored = self.given("censor_file")
        inputs = RunInputs(recording, kept=censored and read_kept(censored, recording), n_jobs=1)
        designs = read_designs(self, recording) if self.given("design_file") else None
        prepare_kernels("readouts.connectivity")
        run = RunMatrices.of(
            inputs,
            designs or Designs.of_constant(recording),
            self.spec(ConnectivitySpec),
            self.spec(ScalingSpec),
        )
        try:
            stored, diagnostics = run.matrix(phase)
        except NotEstimableError as error:
            if not self.inputs.allow_missing:
                raise
            stored, diagnostics = run.left_out(phase, error), {}
        summary = write_atomically(folder / "diagnostics.json", json_bytes(diagnostics))
        return save_contrast_maps(folder, stored) | {"diagnostics_file": summary}
