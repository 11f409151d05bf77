"""Rendering the Helm chart."""

import json
import subprocess
import tomllib

import yaml

from tests.support.tools import ROOT, program

CHART = ROOT / "helm"


def helm(folder, values, *arguments):
    (folder / "values.json").write_text(json.dumps(values))
    command = [program("helm"), *arguments, "-f", folder / "values.json"]
    return subprocess.run(command, capture_output=True, text=True)


def render(folder, values, *options, chart=CHART):
    """The manifests of a release named "shop"."""
    rendered = helm(folder, values, "template", "shop", chart, *options)
    assert rendered.returncode == 0, rendered.stderr
    return [manifest for manifest in yaml.safe_load_all(rendered.stdout) if manifest]


def of_kind(manifests, kind):
    return next(manifest for manifest in manifests if manifest["kind"] == kind)


def pod_in(manifests):
    return of_kind(manifests, "Deployment")["spec"]["template"]["spec"]


def config_in(manifests):
    return tomllib.loads(of_kind(manifests, "ConfigMap")["data"]["config.toml"])
