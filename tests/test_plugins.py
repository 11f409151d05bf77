import pytest

from edge.errors import ConfigError
from tests.support.tools import ROOT
from tests.support.unleash import constraint, document, feature, when

EXAMPLES = ROOT / "examples/plugins.py"
BASKET = {"name": "minimumBasket", "parameters": {"amount": "50"}}
FLAGS = document(
    feature("big", BASKET), feature("staff", when(constraint("company", "IN", ["shop.example"])))
)


async def test_the_examples_work_and_one_that_raises_fails_alone(serve, tmp_path, caplog):
    (tmp_path / "mine.py").write_text("def broken(context):\n    raise KeyError(context['email'])")
    settings = {
        "strategies": {"minimumBasket": f"{EXAMPLES}:minimum_basket"},
        "enrichers": ["mine.py:broken", f"{EXAMPLES}:company_from_email"],
    }
    edge = await serve(FLAGS, settings)
    assert await edge.enabled("basketValue=50&email=MARKER@Shop.example") == ["big", "staff"]
    assert await edge.enabled("basketValue=49&email=MARKER") == []
    assert await edge.enabled("basketValue=MARKER&email=MARKER@shop.example") == ["staff"]
    assert [
        await edge.metric("edge_plugin_errors_total", plugin=plugin)
        for plugin in ("minimum_basket", "broken")
    ] == [1, 3]
    assert caplog.text.count("raised") == 2
    assert "MARKER" not in caplog.text


@pytest.mark.parametrize("reference", ["absent.py:f", f"{EXAMPLES}:absent", "asyncio:sleep"])
async def test_one_that_cannot_be_used_stops_the_start(serve, reference):
    with pytest.raises(ConfigError, match=reference):
        await serve(FLAGS, {"enrichers": [reference]})
