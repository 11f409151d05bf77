"""The values that people expect of any chart, monitoring, and upgrades."""

import kubernetes_validate
import pytest

from tests.support.chart import CHART, config_in, helm, of_kind, pod_in, render

pytestmark = pytest.mark.slow

NODE = {"matchExpressions": [{"key": "pool", "operator": "In", "values": ["edge"]}]}
AFFINITY = {
    "nodeAffinity": {
        "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [NODE]}
    }
}
USUAL = {
    "fullnameOverride": "flags",
    "commonLabels": {"team": "platform"},
    "podLabels": {"tier": "edge", "app.kubernetes.io/name": "would-break-the-selector"},
    "podAnnotations": {"note": "yes"},
    "serviceAccount": {"create": True, "annotations": {"role": "reader"}},
    "service": {"annotations": {"internal": "true"}},
    "affinity": AFFINITY,
    "priorityClassName": "high",
    "envFrom": [{"secretRef": {"name": "more"}}],
    "extraVolumes": [{"name": "ca", "configMap": {"name": "ca"}}],
    "extraVolumeMounts": [{"name": "ca", "mountPath": "/etc/ca"}],
    "securityContext": {"runAsUser": 1000},
    "podSecurityContext": {"fsGroup": 2000},
    "adminKeyEntry": "admin",
}
ON_OPENSHIFT = ["--api-versions", "security.openshift.io/v1"]


def test_the_usual_values_work(tmp_path):
    manifests = render(tmp_path, USUAL)
    deployment = of_kind(manifests, "Deployment")
    metadata = deployment["spec"]["template"]["metadata"]
    pod = pod_in(manifests)
    (container,) = pod["containers"]

    for manifest in manifests:
        kubernetes_validate.validate(manifest, "1.33", strict=True)
        assert manifest["metadata"]["name"].startswith("flags")
        assert manifest["metadata"]["labels"]["team"] == "platform"

    assert deployment["spec"]["selector"]["matchLabels"].items() <= metadata["labels"].items()
    assert (metadata["labels"]["tier"], metadata["annotations"]["note"]) == ("edge", "yes")
    assert of_kind(manifests, "Service")["metadata"]["annotations"] == {"internal": "true"}
    assert of_kind(manifests, "ServiceAccount")["metadata"]["annotations"] == {"role": "reader"}
    assert (pod["serviceAccountName"], pod["priorityClassName"]) == ("flags", "high")
    assert pod["affinity"] == AFFINITY
    assert pod["volumes"][-1:] == USUAL["extraVolumes"]
    assert container["volumeMounts"][-1:] == USUAL["extraVolumeMounts"]
    assert container["envFrom"] == USUAL["envFrom"]
    assert config_in(manifests)["server"]["admin_key_file"] == "/etc/flag-edge-secrets/admin"

    # What is not set stays as strict as it was.
    assert pod["securityContext"]["fsGroup"] == 2000
    assert container["securityContext"]["runAsUser"] == 1000
    assert container["securityContext"]["readOnlyRootFilesystem"]


def test_an_existing_service_account_is_used_and_not_made(tmp_path):
    manifests = render(tmp_path, {"serviceAccount": {"name": "mine"}})

    assert pod_in(manifests)["serviceAccountName"] == "mine"
    assert "ServiceAccount" not in [manifest["kind"] for manifest in manifests]


def ids_in(manifests):
    pod = pod_in(manifests)
    contexts = pod["securityContext"] | pod["containers"][0]["securityContext"]
    assert contexts["runAsNonRoot"]
    return contexts.get("runAsUser"), contexts.get("fsGroup")


def test_openshift_is_left_to_assign_the_ids(tmp_path):
    left_out = {"securityContext": {"runAsUser": None}, "podSecurityContext": {"fsGroup": None}}

    assert ids_in(render(tmp_path, {})) == (65532, 65532)
    assert ids_in(render(tmp_path, {}, *ON_OPENSHIFT)) == (None, None)
    assert ids_in(render(tmp_path, left_out)) == (None, None)
    assert ids_in(render(tmp_path, USUAL, *ON_OPENSHIFT)) == (1000, 2000)


def test_the_ports_that_the_settings_name_are_used_everywhere(tmp_path):
    server = {"port": 8080, "ops_port": 9090}
    manifests = render(
        tmp_path, {"settings": {"server": server}, "networkPolicy": {"enabled": True}}
    )
    (container,) = pod_in(manifests)["containers"]
    admitted = of_kind(manifests, "NetworkPolicy")["spec"]["ingress"]

    assert server.items() <= config_in(manifests)["server"].items()
    assert {port["containerPort"] for port in container["ports"]} == {8080, 9090}
    assert [rule["ports"] for rule in admitted] == [[{"port": 8080}], [{"port": 9090}]]
    assert container["env"][0]["value"] == "http://localhost:9090"


def test_a_port_that_is_no_number_is_refused(tmp_path):
    values = {"settings": {"server": {"port": "${PORT}"}}}
    assert "port must be a number" in helm(tmp_path, values, "template", CHART).stderr


@pytest.mark.parametrize(
    ("base_path", "path"),
    [("", "/metrics"), ("/flags", "/flags/metrics"), ("flags/", "/flags/metrics")],
)
def test_a_sidecar_is_scraped_too(tmp_path, base_path, path):
    values = {
        "mode": "sidecar",
        "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
        "settings": {"server": {"base_path": base_path}},
    }
    monitor = of_kind(render(tmp_path, values), "PodMonitor")
    (endpoint,) = monitor["spec"]["podMetricsEndpoints"]
    ports = pod_in(render(tmp_path, {}))["containers"][0]["ports"]

    assert endpoint["path"] == path
    assert {"name": endpoint["port"], "containerPort": 9063} in ports
    assert monitor["metadata"]["labels"]["release"] == "prometheus"


def test_an_upgrade_takes_nothing_from_the_old_pods(tmp_path):
    old = render(tmp_path, {"upstream": {"url": "https://unleash.example.com"}})
    new = render(tmp_path, {"upstream": {"url": "https://mistyped.example.com"}})
    old_config, new_config = (of_kind(side, "ConfigMap")["metadata"] for side in (old, new))

    # A running pod reloads a mounted config that changes, so the old one must not.
    assert old_config["name"] != new_config["name"]
    assert old_config["annotations"]["helm.sh/resource-policy"] == "keep"
    assert pod_in(new)["volumes"][0]["configMap"]["name"] == new_config["name"]

    assert of_kind(new, "Deployment")["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"] == 0
    assert pod_in(new)["containers"][0]["readinessProbe"]["httpGet"]["path"] == "/ready"
