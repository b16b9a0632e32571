"""Scenarios that are nested too deep, hold broken text, or have labels in other scripts."""

import json

import pytest
from support import cfisac, run_inline

import cfisac_ray
from cfisac_ray import InputError

DEEP = "nested too deep"
BROKEN = "was cut short, or is not UTF-8"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("s.json", '{"x":' + "[" * 600 + "]" * 600 + "}", DEEP),
        ("s.json", r'{"protocols": ["mr"], "description": "cut \ud83d"}', "description: "),
        ("s.json", r'{"protocols": [{"name": "mr", "label": "\udc80"}]}', BROKEN),
        ("s.json", r'{"protocols": ["mr"], "network": {"\ud83d": 1}}', BROKEN),
        ("s.json", r'{"protocols": ["mr"], "channel": {"path": "\ud83d"}}', BROKEN),
    ],
    ids=lambda value: value[:20],
)
def test_one_message_names_the_file_and_the_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    result = cfisac("run", tmp_path / name, "--backend", "inline", "--out", tmp_path / "out")
    assert result.exit_code == 2 and name in result.output and cause in result.output
    assert result.output.count("\n") == 1 and not (tmp_path / "out").exists()


def test_overrides_and_dicts_are_checked_too():
    endless = {}
    endless["again"] = endless
    with pytest.raises(InputError, match=DEEP):
        run_inline("mr", network=endless)
    result = cfisac("run", "demo", "--set", "description=\udcff", "--backend", "inline")
    assert result.exit_code == 2 and BROKEN in result.output


def test_labels_in_any_script_come_back_as_they_were(tmp_path):
    labels = ["می\u200cشود", "क्\u200dष", "שלום\u200f", "方式\u3000一", "15\u00a0dB", "👩\u200d🔬"]
    protocols = [{"name": "mr", "label": label} for label in labels]
    (tmp_path / "s.json").write_text(json.dumps({"protocols": protocols, "drops": 1}))
    results = cfisac_ray.run(tmp_path / "s.json", backend="inline", save_precoders=True)
    assert results.runs.protocol.tolist() == labels


@pytest.mark.parametrize("label", ["\u200c", " ", "a\nb", "a\u2028b", "a\x1b[2J"])
def test_a_label_is_visible_text_on_one_line(label):
    with pytest.raises(InputError, match="must be printable text on one line"):
        run_inline({"name": "mr", "label": label})
