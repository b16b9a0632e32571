"""`cfisac new`: a plug-in and a scenario to start from."""

import keyword
import re
from pathlib import Path

from cfisac_ray.cli.entrants import STARTERS, SWEPT_AS, starter_text
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.study.scenario.loading import built_in_scenarios

#: The example that each kind starts as. pyproject.toml puts these in the wheel.
_EXAMPLES = {
    "protocol": ("gram_inverse.py", "GramInverse"),
    "uplink": ("matched_samples.py", "MatchedSamples"),
    "sensing": ("whitened_beam.py", "WhitenedBeam"),
    "selector": ("strongest_aps.py", "StrongestAps"),
}
_IN_EXAMPLES = "../examples/"


def write_new(name: str, kind: str | None, study: str | None) -> str:
    """Writes all the files or none, and returns what to tell the user."""
    stem = Path(re.sub(r"\.(py|toml)$", "", name)).expanduser()
    if not re.fullmatch(r"[^\W\d_][\w-]*", stem.name):
        raise InputError(f"{name}: a name is a letter, and then letters, digits, _ or -")
    scenario, code = stem.with_suffix(".toml"), stem.with_suffix(".py")
    steps = [f"run {scenario}"]
    if study is None:
        kind = kind or "protocol"
        source, class_name = _plug_in(stem.name, kind)
        texts = {code: source, scenario: _scenario(code, class_name, kind)}
        commands = ["check", "compare"] + ["overhead"] * (STARTERS[kind] not in SWEPT_AS)
        steps += [f"{command} {code}:{class_name}" for command in commands]
    elif kind is None:
        texts = _copy_of(study, scenario)
    else:
        raise InputError("--from copies a study as it is, so leave out --kind")
    if taken := [str(path) for path in texts if path.exists() or path.is_symlink()]:
        raise InputError(f"{', '.join(taken)}: already there, so nothing was written")
    stem.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    return "\n  cfisac ".join([f"Wrote {' and '.join(map(str, texts))}. Next:", *steps])


def _example(file: str) -> str:
    return (built_in_scenarios()["demo"].parent / _IN_EXAMPLES / file).read_text(encoding="utf-8")


def _plug_in(name: str, kind: str) -> tuple[str, str]:
    file, old = _EXAMPLES[kind]
    source, new = _example(file), "".join(x[:1].upper() + x[1:] for x in re.split("[_-]", name))
    if keyword.iskeyword(new) or (new != old and re.search(rf"\b{new}\b", source)):
        new = f"My{new}"
    return source.replace(old, new), new


def _scenario(code: Path, class_name: str, kind: str) -> str:
    reference = f'"{code.name}:{class_name}"'
    if key := SWEPT_AS.get(STARTERS[kind]):
        return f'{starter_text(kind)}\n[[sweep]]\n"{key}" = [{reference}]\n'
    return f'{starter_text(kind)}\n[[protocols]]\nname = {reference}\nlabel = "{class_name}"\n'


def _copy_of(study: str, scenario: Path) -> dict[Path, str]:
    studies = built_in_scenarios()
    if study.lower() not in studies:
        raise InputError(f"--from: no built-in study is called {study!r}{nearest(study, studies)}")
    text = studies[study.lower()].read_text(encoding="utf-8")
    plug_ins = re.findall(re.escape(_IN_EXAMPLES) + r"(\w+\.py)", text)
    copies = {scenario.with_name(file): _example(file) for file in plug_ins}
    return {scenario: text.replace(_IN_EXAMPLES, ""), **copies}
