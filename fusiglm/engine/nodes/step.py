"""The base of our interfaces: typed settings, and outputs that appear whole."""

import itertools
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from nipype.interfaces.base import BaseInterface, Undefined

from fusiglm.io.bids_names import split_extension
from fusiglm.specs.base import Spec

SpecType = TypeVar("SpecType", bound=Spec)


class Step(BaseInterface):
    """An interface that reads files, calls the layers below, and writes files."""

    # Whether the step is too quick to be worth a job on a cluster.
    light: ClassVar[bool] = True

    def run_step(self, folder: Path) -> dict[str, Path]:
        """Write the outputs into `folder`, and return them by name."""
        raise TypeError(f"{type(self).__name__} must define run_step.")

    def prefix(self) -> str:
        """Return what to put in front of the outputs' names."""
        return ""

    def memory_gb(self) -> float:
        return 0.5

    def is_light(self) -> bool:
        """The same as `light`, for a step whose inputs decide it."""
        return self.light

    def given(self, name: str) -> Any:
        value = getattr(self.inputs, name)
        return None if value is Undefined else value

    def spec(self, kind: type[SpecType]) -> SpecType:
        return kind.taken_from(self.inputs)

    def execute(self, folder: Path, prefix: str) -> dict[str, Path]:
        """Run in an empty folder, which a failure removes."""
        from fusiglm.core.numerics.threads import single_blas

        self._check_mandatory_inputs()
        try:
            with single_blas():
                made = self.run_step(folder)
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return {name: path.rename(folder / (prefix + path.name)) for name, path in made.items()}

    def _pre_run_hook(self, runtime: Any) -> Any:
        # Nipype would store the whole environment, secrets included, beside the results.
        runtime.environ = {}
        return runtime

    def _run_interface(self, runtime: Any) -> Any:
        """Run in a scratch folder, then move the outputs to names that nothing else has."""
        folder = Path.cwd()
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=folder, ignore_cleanup_errors=True
        ) as scratch:
            made = self.execute(Path(scratch), self.prefix())
            for number in itertools.count(1):
                tag = "" if number == 1 else f"_{number}"
                names = {n: tag.join(split_extension(path.name)) for n, path in made.items()}
                if not any(os.path.lexists(folder / name) for name in names.values()):
                    break
            self._made = {n: str(path.rename(folder / names[n])) for n, path in made.items()}
        return runtime

    def _list_outputs(self) -> dict[str, str]:
        return self._made
