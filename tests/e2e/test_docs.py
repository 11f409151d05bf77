"""What the README and the docs tell a reader to type."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from edge.config.toml import load
from tests.support.process import serving
from tests.support.tools import ROOT, free_port, program, wait_for_http
from tests.support.unleash import document, feature

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/unleash.md", "docs/launchdarkly.md", "docs/configcat.md"]
)
def test_the_config_sample_loads(page, tmp_path):
    (tmp_path / "config.toml").write_text(sample := blocks(page, "toml")[0])
    assert load(
        tmp_path / "config.toml", {name: name for name in re.findall(r"\$\{(\w+)", sample)}
    ).config.environments


@pytest.mark.slow
def test_the_commands_run_against_the_demo(tmp_path):
    port, folders = free_port(), f"{Path(sys.executable).parent}:{Path(program('curl')).parent}"
    make, *commands = blocks("README.md", "sh") + blocks("docs/explain.md", "sh")
    with serving(tmp_path / "log", "demo", "--port", port) as process:
        wait_for_http(f"http://127.0.0.1:{port}/ready", process)
        for command in commands:
            output = subprocess.check_output(
                command.replace("3063", str(port)),
                shell=True,
                cwd=ROOT,
                env={"PATH": folders},
                text=True,
            )
            assert "one-page-checkout" in output
    for line in make.splitlines():
        assert ".venv/bin/" in subprocess.check_output(
            [program("make"), "--dry-run", line.split()[1]], cwd=ROOT, text=True
        )


async def test_each_sdk_snippet_gets_flags(serve, page):
    edge = await serve(document(feature("f")), {"frontend_keys": ["web-key"]})
    made = ",".join(line.rpartition(";")[0] for line in blocks("README.md", "js")[0].splitlines())
    script = f"""async (edge) => {{
        const {{ createClient }} = LD4, [unleash, ld, provider, response] = [{made}];
        await Promise.all([unleash.start(), ld.start(), OpenFeature.setProviderAndWait(provider)]);
        const {{ f }} = await (await response).json();
        const openFeature = OpenFeature.getClient();
        return [unleash.isEnabled("f"), ld.variation("f"),
                openFeature.getBooleanValue("f", false), f.value];
    }}"""
    assert await page.evaluate(script, edge.url) == [True] * 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [it for it in targets if not (page.parent / it).exists()] == []
