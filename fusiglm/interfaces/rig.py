"""The nodes that turn a rig's own files into a recording and events."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from fusiglm.engine.nodes.inputs import StepInputs
from fusiglm.engine.nodes.step import Step
from fusiglm.engine.nodes.traits import InputPath, InputPaths
from fusiglm.io.bids_names import ARRAYS, SCAN, split_extension
from fusiglm.io.images.recordings import open_recording, write_frames
from fusiglm.io.tables.tables import write_table
from fusiglm.io.text import json_bytes, write_atomically
from fusiglm.specs.rig import RecordingsSpec, TriggersSpec


class _ConvertRecordingInputSpec(StepInputs):
    in_file = InputPath(mandatory=True, desc="A file of arrays, a .scan, or any recording.")
    recordings = traits.Dict(usedefault=True, desc="The model's [recordings].")


class _ConvertRecordingOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="The frames, as NIfTI or NetCDF.")
    timing_file = File(exists=True, desc="For NIfTI, the sidecar with their times.")
    events_file = File(exists=True, desc="The stimulation that a .scan has recorded.")


class ConvertRecording(Step):
    """Write a recording in a form that later steps can read in parts."""

    input_spec = _ConvertRecordingInputSpec
    output_spec = _ConvertRecordingOutputSpec
    light = False

    def memory_gb(self) -> float:
        path = self.given("in_file")
        return 0.3 + (3 * Path(path).stat().st_size / 2**30 if path else 0.0)

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.images.convert import convert_as_stated
        from fusiglm.io.images.iconeus import open_scan

        path, events = Path(self.inputs.in_file), None
        stem, extension = split_extension(path.name)
        # Later messages then name it as its owner does.
        target = folder / f"{stem[:20]}_frames.nii"
        if extension in ARRAYS:
            paths = convert_as_stated(path, RecordingsSpec.check(self.inputs.recordings), target)
        else:
            recording, events = (
                open_scan(path) if extension == SCAN else (open_recording(path), None)
            )
            paths = write_frames(target, recording)
        made = dict(zip(("out_file", "timing_file"), paths, strict=False))
        return made | (
            {"events_file": write_table(folder / "events.tsv", events)} if events else {}
        )


class _ReadTriggersInputSpec(StepInputs):
    log_file = InputPath(mandatory=True, desc="The sampled lines.")
    in_file = InputPath(mandatory=True, desc="The recording, for its frames' times.")
    triggers = traits.Dict(mandatory=True, desc="The model's [triggers].")
    tables = InputPaths(desc="The run's other tables of signals.")
    patterns = traits.List(traits.Str, usedefault=True, desc="The signals that the model names.")


class _ReadTriggersOutputSpec(TraitedSpec):
    events_file = File(exists=True, desc="The events, on the frames' clock.")
    summary_file = File(exists=True, desc="The offset and the drift of the log's clock, as JSON.")
    signals_file = File(exists=True, desc="Those signals, on the frames' clock.")


class ReadTriggers(Step):
    """Find a run's events in its log, and bring the log's clock to the frames'."""

    input_spec = _ReadTriggersInputSpec
    output_spec = _ReadTriggersOutputSpec

    def run_step(self, folder: Path) -> dict[str, Path]:
        from fusiglm.io.studies.logs import read_lines
        from fusiglm.io.studies.signal_bundle import write_bundle
        from fusiglm.io.studies.signal_tables import frame_times
        from fusiglm.models.triggers import Log, described, signals_on_frames

        spec, recording = (
            TriggersSpec.check(self.inputs.triggers),
            open_recording(self.inputs.in_file),
        )
        log = Log.of(*read_lines(Path(self.inputs.log_file), spec.lines), spec)
        synchrony = log.synchrony(recording)
        about = json_bytes(described(synchrony) if spec.frames else {})
        made = {"summary_file": write_atomically(folder / "events.json", about)}
        if spec.conditions:
            made["events_file"] = write_table(
                folder / "events.tsv", log.events(synchrony).to_dict("list")
            )
        if patterns := self.inputs.patterns:
            paths = list(map(Path, self.inputs.files().get("tables", [])))
            tables = signals_on_frames(
                log, synchrony, paths, patterns, frame_times(recording), spec.signals
            )
            made["signals_file"] = write_bundle(folder, tables)
        return made
