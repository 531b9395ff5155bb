"""Check a DaskJob against the Dask operator's schema, without a cluster. Needs jsonschema and pyyaml."""

import argparse
import importlib.util
import sys
import zipfile
from pathlib import Path
from typing import Any

import jsonschema
import yaml

_DEFINITION = "operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_definition(path: str | None) -> dict[str, Any] | None:
    """The CustomResourceDefinition in a YAML file or a dask-kubernetes wheel; else the installed one, if any."""
    if path and path.endswith(".whl"):
        with zipfile.ZipFile(path) as wheel:
            return yaml.load(wheel.read(f"dask_kubernetes/{_DEFINITION}"), _LOADER)
    if path:
        return yaml.load(Path(path).read_bytes(), _LOADER)
    package = importlib.util.find_spec("dask_kubernetes")
    return read_definition(str(Path(package.origin).parent / _DEFINITION)) if package and package.origin else None


def _strict(schema: dict[str, Any]) -> dict[str, Any]:
    """Kubernetes refuses or drops a field that it does not know, where JSON Schema would let it pass."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: _strict(each) for name, each in schema["properties"].items()}
        schema.setdefault("additionalProperties", schema.get("x-kubernetes-preserve-unknown-fields", False))
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = _strict(schema[key])
    return schema


def problems(manifest: Any, definition: dict[str, Any]) -> list[str]:
    spec = definition["spec"]
    version = next(version for version in spec["versions"] if version["storage"])
    schema = _strict(version["schema"]["openAPIV3Schema"])
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{spec['group']}/{version['name']}"]},
        "kind": {"enum": [spec["names"]["kind"]]},
        "metadata": {"type": "object", "required": ["name"]},
    }
    schema |= {"type": "object", "required": ["apiVersion", "kind", "metadata", "spec"]}
    found = [
        f"{error.json_path}: {error.message}" for error in jsonschema.Draft4Validator(schema).iter_errors(manifest)
    ]
    if found:
        return found
    if (policy := manifest["spec"].get("job", {}).get("spec", {}).get("restartPolicy", "Always")) != "Never":
        return [
            f"the job's restartPolicy is {policy}, so a failed job would keep its cluster for ever: set it to Never"
        ]
    # The schema allows any selector, but with a wrong one nothing ever reaches the scheduler.
    try:
        selected = manifest["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"]
    except KeyError:
        selected = None
    if selected != (name := manifest["metadata"]["name"]):
        return [f"the scheduler's service selects dask.org/cluster-name {selected!r}, but the job is named {name!r}"]
    return []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    parser.add_argument(
        "--schema", help="a dask-kubernetes wheel, or the DaskJob CRD as YAML (the installed package's)"
    )
    args = parser.parse_args()
    try:
        definition, manifest = read_definition(args.schema), yaml.safe_load(args.manifest.read_bytes())
    except (OSError, KeyError, yaml.YAMLError, zipfile.BadZipFile) as error:
        parser.error(str(error))
    if not isinstance(definition, dict) or definition.get("kind") != "CustomResourceDefinition":
        parser.error("found no schema: install dask-kubernetes, or give its wheel or the DaskJob CRD as --schema")
    if found := problems(manifest, definition):
        sys.exit("\n".join(f"{args.manifest}: {problem}" for problem in found))
    print(f"{args.manifest} is valid")


if __name__ == "__main__":
    main()
