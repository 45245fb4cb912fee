"""The base of all specs, and validation errors rewritten for users."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fusiglm.core.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]


def plain(value: Any) -> Any:
    """Turn arrays, tuples, ranges and NumPy numbers into what TOML and JSON would give."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "to_dict") and getattr(value, "ndim", None) == 1:
        return plain(value.to_dict())
    return value.tolist() if hasattr(value, "tolist") else value


class Spec(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def check(cls, values: Mapping[str, Any], source: object = None) -> Self:
        """Validate settings, raising one error that lists every problem."""
        try:
            return cls.model_validate(plain(values))
        except ValidationError as error:
            prefix = f"{source}: " if source else ""
            lines = dict.fromkeys(prefix + _explain(cls, each) for each in error.errors())
            raise InputError("\n".join(lines)) from None

    @classmethod
    def taken_from(cls, holder: object) -> Self:
        """Validate the like-named attributes of an estimator, a node's inputs or a wider spec."""
        return cls.check({name: getattr(holder, name) for name in cls.model_fields})

    @classmethod
    def sections(cls) -> dict[str, type["Spec"]]:
        """Return the fields that are themselves specs."""
        found = {}
        for name, field in cls.model_fields.items():
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Spec):
                    found[name] = kind
        return found

    def subset(self, part: type["Spec"]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in part.model_fields}


def _explain(root: type[Spec], error: Any) -> str:
    location = list(error["loc"])
    spec, where = root, ""
    if len(location) > 1 and (section := root.sections().get(location[0])):
        spec, where = section, f"[{location.pop(0)}] "
    key = str(location[0]) if location else ""
    if error["type"] == "extra_forbidden":
        for name, home in root.sections().items():
            if key in home.model_fields:
                return f"{where}{key} is an unknown key here. Move it to [{name}]."
        return f"{where}{key} is an unknown key. {suggest(key, spec.model_fields)}"
    description = spec.model_fields[key].description if key in spec.model_fields else ""
    if error["type"] == "missing":
        return f"{where}{key} is required. {description}"
    if error["type"] == "value_error":
        return f"{where}{error['ctx']['error']}"
    shown = repr(error["input"])[:80]
    if key in spec.model_fields and description:
        return f"{where}{key} cannot be {shown}. {description}"
    return f"{where}{key} cannot be {shown}: {error['msg']}."
