"""The provenance graph as W3C PROV-JSON."""

import json
from typing import Any
from urllib.parse import quote

from fusiglm.io.stored.record import Record


def prov_json(record: Record) -> bytes:
    from prov.model import ProvDocument

    document: Any = ProvDocument()
    document.add_namespace("fusiglm", "urn:fusiglm:")
    versions = {f"fusiglm:version_{name}": version for name, version in record.versions.items()}
    software = document.agent("fusiglm:software", {"prov:type": "prov:SoftwareAgent", **versions})
    entities: dict[str, Any] = {}

    def entity(kind: str, name: str, digest: str) -> Any:
        identifier = f"fusiglm:{kind}/{quote(name)}@{digest[:12]}"
        if identifier not in entities:
            attributes = {"prov:label": name, "fusiglm:sha256": digest}
            entities[identifier] = document.entity(identifier, attributes)
        return entities[identifier]

    def result(step: str, output: str, digest: str) -> Any:
        return entity("result", f"{step}/{output}", digest)

    activities = {}
    for name, step in sorted(record.finished_steps.items()):
        about = {
            "fusiglm:interface": step.interface,
            "fusiglm:settings": json.dumps(step.settings),
        }
        activity = activities[name] = document.activity(
            f"fusiglm:step/{quote(name)}", None, None, about
        )
        document.wasAssociatedWith(activity, software)
        for used in step.used_files:
            if used.step and used.output:
                document.used(activity, result(used.step, used.output, used.sha256))
            else:
                document.used(activity, entity("input", used.path, used.sha256))
        for output, made in step.outputs.items():
            if made.is_new:
                document.wasGeneratedBy(result(name, output, made.sha256), activity)
    for path, entry in sorted((record.outputs | record.outputs_elsewhere).items()):
        if entry.step:
            document.wasGeneratedBy(entity("output", path, entry.sha256), activities[entry.step])
    return str(document.serialize(format="json")).encode()
