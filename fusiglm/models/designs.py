"""The designs of a recording, one for each of its clocks."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats
from fusiglm.core.design.baselines import Drifts
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus, check_alignment, split_conditions
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.matrix import (
    Recipe,
    assemble,
    design_columns,
    named_stimuli,
)
from fusiglm.core.design.movement import movement_columns
from fusiglm.core.design.phases import Phases
from fusiglm.core.design.roles import condition_of
from fusiglm.core.errors import FusiglmWarning, InputError, Problems, naming, suggest
from fusiglm.core.intake.event_rows import check_conditions, condition_names
from fusiglm.core.intake.signals import Signal, signals_of
from fusiglm.core.intake.units import SLOWEST_STEP, Frames
from fusiglm.core.motion.excursions import SIZE
from fusiglm.core.preparation.confounds import check_task_correlation
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.readouts.trial_notes import describe_trials
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.stored.motion import motion_of
from fusiglm.io.stored.responses import StoredHrf, load_hrf
from fusiglm.io.studies.event_files import EventFiles, paths_of, read_events
from fusiglm.io.studies.signal_tables import RunSignals, SignalFiles, frame_times
from fusiglm.io.text import PathLike
from fusiglm.specs.settings import ColumnsSpec, DesignSpec, EventsSpec, TaskSpec


@dataclass(frozen=True)
class RunTables:
    """What a design is built from, and the files to name in errors."""

    events: pd.DataFrame | None = None
    confounds: Any = None
    regressors: Any = None  # both as `signals_of` takes them
    events_source: object = None
    chosen: EventsSpec = field(default_factory=EventsSpec)
    unit: float = 1.0  # the seconds in one of the signals' times
    movement: Sequence[str] = ()  # the confounds that say how much the animal moves
    measured: Mapping[str, Floats] = field(default_factory=dict)  # the signals of its `Motion`

    def stimuli(self) -> dict[str, Stimulus]:
        if self.events is None:
            return {}
        return split_conditions(self.events, self.chosen.conditions, self.chosen.modulators)

    def with_listed(
        self, events: dict[str, list[Any]], signals: dict[str, list[float]], source: str
    ) -> "RunTables":
        """Add events, and confounds by name, that were given as lists."""
        if self.events is not None:
            raise InputError(f"both {source} and {self.events_source} give events. Keep one.")
        if len({len(values) for values in signals.values()}) > 1:
            raise InputError(f"{source}: its regressors need one value per frame. Check them.")
        confounds = [*(self.confounds or ()), *([pd.DataFrame(signals)] if signals else ())]
        table = pd.DataFrame(events) if events["onset"] else None
        return replace(self, events=table, confounds=confounds, events_source=source)


@contextmanager
def _blaming(source: object) -> Iterator[None]:
    if source is None:
        yield
    else:
        with naming(source):
            yield


def read_run_tables(
    recording: Recording,
    columns: ColumnsSpec,
    events_file: EventFiles | None,
    confounds_file: SignalFiles | None,
    estimated_file: PathLike | None = None,
    motion_file: PathLike | None = None,
    *,
    allow_missing: bool,
) -> RunTables:
    """With `allow_missing`, other runs may have the conditions, or the matches, that this lacks."""
    events, problems = None, Problems()
    confounds: list[Signal] = []
    regressors: list[Signal] = []
    movement: list[str] = []
    source = paths_of(events_file)[0] if events_file else None
    if events_file:
        with problems.gather():
            events = pd.DataFrame(read_events(events_file, columns.condition_column))
            if not allow_missing:
                with naming(source):
                    check_conditions(columns.conditions, condition_names(events))
    if confounds_file:
        with problems.gather():
            tables = RunSignals(confounds_file, recording)
            convolved = tables.matching(columns.regressors, allow_missing=allow_missing)
            plain = tables.everything()
            if columns.confounds is not None:
                plain = tables.matching(columns.confounds, allow_missing=allow_missing)
            movement = tables.matching(columns.movement_columns or (), allow_missing=allow_missing)
            if twice := [name for name in movement if name in convolved]:
                raise InputError(
                    f"both regressors and movement_columns name {twice[0]!r}. Keep one."
                )
            plain = [name for name in plain if name not in (*convolved, *movement)]
            regressors, confounds = tables.signals(convolved), tables.signals(plain + movement)
    elif columns.reads_tables:
        problems.add(
            f"{recording.source}: the model names confounds, regressors or movement_columns, but "
            "this run has no confounds table. Add one."
        )
    problems.raise_any()
    if estimated_file:
        tables = RunSignals(estimated_file, recording)
        confounds += tables.signals(tables.everything())
    motion = motion_of(motion_file, recording) if columns.movement_confounds else None
    measured = motion.signals if motion else {}
    return RunTables(events, confounds, regressors, source, columns, 1.0, movement, measured)


def read_stimuli(
    recording: Recording,
    task: TaskSpec,
    events_file: EventFiles | None,
    confounds_file: SignalFiles | None,
) -> dict[str, Stimulus]:
    """Return a run's conditions and regressors, without the warnings that its design gives."""
    columns = ColumnsSpec.check(dict(task) | {"confounds": []})
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        tables = read_run_tables(
            recording, columns, events_file, confounds_file, allow_missing=True
        )
        with _blaming(tables.events_source):
            return dict(
                named_stimuli(recording.clocks()[0], tables.stimuli(), tables.regressors, -np.inf)
            )


def _with_movement(
    confounds: Sequence[Signal], tables: RunTables, clock: Clock
) -> tuple[list[Signal], list[Signal]]:
    """Return the confounds that enter as they are, and the columns that allow for movement."""
    names = [signal.name for signal in confounds]
    for name in tables.movement:
        if name not in names:
            raise InputError(
                f"movement_columns names {name!r}, no confound. {suggest(name, names)}"
            )
    measured = [Signal(name, values) for name, values in tables.measured.items()]
    amounts = [signal for signal in measured if signal.name == SIZE]
    amounts += [signal for signal in confounds if signal.name in tables.movement]
    columns = movement_columns(amounts, clock) + [own for own in measured if own.name != SIZE]
    return [signal for signal in confounds if signal.name not in tables.movement], columns


def _frames(recording: Recording, clock: Clock) -> Frames:
    timing = recording.timing
    assert timing
    is_typed = timing.source.startswith("RepetitionTime") and recording.n_clocks == 1
    may_be_rate = is_typed and clock.step >= 1.5
    return Frames(clock.times, clock.step, timing.source, timing.may_count, may_be_rate)


def read_phases(path: PathLike, events_file: EventFiles, columns: ColumnsSpec) -> Phases:
    """Divide a recording's frames into the phases of its events."""
    with warnings.catch_warnings():
        # The design gives these warnings again.
        warnings.simplefilter("ignore", FusiglmWarning)
        recording = open_recording(path)
        clock = recording.clocks()[0]
        events = pd.DataFrame(read_events(events_file, columns.condition_column))
        with naming(paths_of(events_file)[0]):
            conditions = split_conditions(events, columns.conditions)
            check_alignment(conditions, clock, -np.inf, _frames(recording, clock))
            return Phases.of(conditions, clock)


@dataclass(frozen=True)
class Designs:
    """A recording's designs, one per clock and all with the same columns."""

    matrices: list[pd.DataFrame]
    stimuli: list[dict[str, Stimulus]]  # behind each of them, if they were built here
    notes: DesignNotes | None
    conditions: Sequence[str] | None = None  # the responses of a ready-made design, if named

    @classmethod
    def ready_made(
        cls,
        names: Sequence[str],
        values: Sequence[Floats],
        notes: DesignNotes | None,
        conditions: Sequence[str] | None,
    ) -> "Designs":
        matrices = [pd.DataFrame(own, columns=list(names), copy=False) for own in values]
        return cls(matrices, [], notes, conditions)

    @classmethod
    def of_constant(cls, recording: Recording) -> "Designs":
        ones = [np.ones((recording.n_frames, 1))] * recording.n_clocks
        return cls.ready_made(["constant"], ones, None, ())

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.matrices[0].columns)


def check_response_names(conditions: Sequence[str] | None, columns: Sequence[str]) -> None:
    """Require a column, or FIR delays, for each condition of a ready-made design."""
    known = list(dict.fromkeys([*columns, *map(condition_of, columns)]))
    for name in conditions or ():
        if name not in known:
            raise InputError(
                f"conditions names {name!r}, which is no column. {suggest(name, known)}"
            )


def given_hrf(spec: DesignSpec, path: PathLike | None = None) -> StoredHrf | None:
    """Return the response of a file, if the settings or `path` name one."""
    choice = parse_hrf(spec.hrf_model)
    if path and choice.name != "none" and not choice.is_learned:
        raise InputError(f"{path}: both this HRF and an hrf_model were given. Keep one.")
    path = path or choice.file
    return load_hrf(path) if path else None


def build_designs(
    recording: Recording,
    tables: RunTables,
    spec: DesignSpec,
    hrf: StoredHrf | None,
    *,
    allow_gaps: bool,
) -> Designs:
    """Build the designs with `hrf` or, if there is none, with the settings' own."""
    hrf_model = spec.hrf_model
    if hrf:
        # As a function, a learned response skips the checks that a measured one gets.
        hrf_model = hrf.table.kernel if hrf.learned else hrf.table.as_setting()
    clocks = recording.clocks()
    clocks = [replace(clock, step=clocks[0].step) for clock in clocks]
    with naming(recording.source):
        for clock in clocks:
            clock.check_uniform(spec.uniformity_tolerance, allow_gaps=allow_gaps)
            if not np.array_equal(clock.slots, clocks[0].slots):
                raise InputError("slices or poses drop different frames. Analyse them apart.")
        confounds, regressors = (
            signals_of(given, frame_times(recording), unit=tables.unit)
            for given in (tables.confounds, tables.regressors)
        )
        confounds, movement = _with_movement(confounds, tables, clocks[0])
    with _blaming(tables.events_source):
        conditions, frames = tables.stimuli(), _frames(recording, clocks[0])
        check_alignment(conditions, clocks[0], spec.min_onset, frames)
    cosines = spec.drift_model == "cosine" and spec.low_cutoff != "auto"
    # Cosines beyond the frames' own rate would be refused, for a cause that is not the real one.
    if cosines and frames.step >= max(SLOWEST_STEP, 0.5 / float(spec.low_cutoff)):
        if parse_hrf(hrf_model).name != "phases":
            raise InputError(f"{recording.source}: {frames.too_slow()} If it is, lower low_cutoff.")
    recipe = Recipe(
        hrf_model=hrf_model,
        fir_delays=spec.fir_delays,
        phase_bins=spec.phase_bins,
        oversampling=spec.oversampling,
        min_onset=spec.min_onset,
        drifts=Drifts(spec.drift_model, spec.low_cutoff, spec.drift_order),
    )
    of_phases = parse_hrf(hrf_model).name == "phases"
    if of_phases and tables.chosen.modulators:
        raise InputError("modulators have no meaning for hrf_model 'phases'. Leave them out.")
    with _blaming(tables.events_source if of_phases else recording.source):
        columns = design_columns(clocks, conditions, regressors, confounds + movement, recipe)
    with _blaming(tables.events_source):
        each = zip(columns.responses, columns.nuisance, clocks, strict=True)
        designs = [assemble([*own, *nuisance], clock) for own, nuisance, clock in each]
    check_task_correlation([*columns.responses[-1]], [*columns.nuisance[-1]][: len(confounds)])
    stimuli = [
        dict(named_stimuli(clock, conditions, regressors, spec.min_onset)) for clock in clocks
    ]
    label = parse_hrf(hrf_model).label
    if hrf and hrf.learned:
        label = "the learned one" if hrf.selection else "the stand-in for a learned one"
    trials = None
    if spec.single_trials and tables.events is not None:
        method, chosen = "lsa" if spec.single_trials == "lsa" else "lss", tables.chosen
        trials = describe_trials(
            tables.events, chosen.conditions, chosen.modulators, method, recipe, clocks[0]
        )
    modulated = (f"{name}_by_{by}" for name in conditions for by in tables.chosen.modulators or ())
    notes = DesignNotes(
        hrf=label,
        stimuli=stimuli[0],
        nuisance=tuple(dict(columns.nuisance[0])),
        learned=bool(hrf and hrf.learned),
        selection=hrf.selection if hrf else None,
        baseline=columns.phases.window if columns.phases else None,
        signals=tuple(signal.name for signal in regressors),
        trials=trials,
        kernel=columns.kernel,
        modulators=tuple(name for name in modulated if name in conditions),
    )
    return Designs(designs, stimuli, notes)
