"""Writes docs/gallery.md and its pictures from the library: python docs/gallery/build.py

The tests of the library run the commands that `study` gives.
"""

import re
import shlex
from fnmatch import fnmatch
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import mrdsl
from mrdsl.bind.structure.needs import Needs
from mrdsl.cli.main import main
from mrdsl.data.choices import command_words
from mrdsl.language.ir.expressions import show
from mrdsl.language.ir.graph import Graph

FOLDER = Path(__file__).parent
INTRODUCTION = """# Gallery

Every spec in the library, with its life cycle and commands that run it on simulated data. `mrdsl specs NAME` prints a
spec, to copy and change. `--fill` chooses ordinary true values, and `--true "phi = 0.7"` sets your own. Add
`--backend pymc` to a fit for a posterior. This page is written by `python docs/gallery/build.py`.
"""
# A spec belongs to the first family that matches its name.
FAMILIES = {
    "Survival from recaptures": ["cjs*", "transients", "temporary_emigration*"],
    "Movement and breeding": ["multistate*", "multievent", "first_breeding"],
    "Recoveries and known fates": ["dead_recoveries", "brownie", "live_dead", "known_fate", "nest_survival"],
    "Closed populations": ["closed_*", "huggins"],
    "The robust design": ["robust*"],
    "Population growth": ["pradel*"],
    "Jolly-Seber": ["popan", "js_*"],
    "Jolly-Seber with sites": ["msjs_sites*", "msjs_residence"],
    "Jolly-Seber with ages": ["msjs_*", "murrelet_*"],
    "Tag loss": ["jstl*"],
    "Pairs and flocks": ["pair_bond*", "group_*"],
    "Others": ["*"],
}
CHICKS = "p_juv[state=chick] = 0.5"
FIRST, LAST = "p[time=1] = p[time=2]", "p[time=last] = p[time=last-1]"
# What a spec's comment advises for the parameters that cannot be estimated.
CONSTRAINTS = {
    "js_time": [FIRST, LAST],
    "jstl_groups_time": [FIRST, LAST],
    "msjs_age?": [CHICKS, FIRST, LAST],
    "msjs_shared_juvenile": [CHICKS, FIRST, LAST],
    "msjs_juvenile_time": [CHICKS, FIRST, LAST],
    "msjs_sites_age": ["p ~ state"],
    "msjs_trend": [CHICKS, FIRST],
    "murrelet_?_?c": [CHICKS],
    "murrelet_?_cv": [CHICKS, FIRST],
    "murrelet_?_vv": [CHICKS, FIRST, LAST],
    "murrelet_breeding": ["p_chick = 0.5"],
    "msjs_superpopulation": [CHICKS, FIRST, LAST],
    "murrelet_[irs]*": [CHICKS],
    "msjs_shared_year": [CHICKS],
    "pair_bond_time": [f"p_{sex}[time=last] = p_{sex}[time=last-1]" for sex in "fm"],
    "pair_bond_separation": ["delta = 0.7"],
}
# Options of `simulate`, where the ordinary ones would make a poor study.
DESIGNS = {
    "temporary_emigration": '--animals 4000 --true "S = 0.9" --true "leave = 0.2" --true "stay_away = 0.7"',
    "multistate_memory": '--animals 4000 --true "S = 0.8" --true "move = 0.1, 0.5, 0.2, 0.6"',
    "first_breeding": '--animals 4000 --true "phi = 0.85" --true "p = 0.8" --true "recruit = 0.1, 0.4, 0.6, 1"',
    "brownie": '--animals 4000 --true "S = 0.6" --true "f = 0.15"',
    "nest_survival": '--animals 400 --true "S = 0.95"',
    "*pradel": '--animals 800 --true "phi = 0.75" --true "f = 0.3"',
    "pradel_lambda": '--animals 800 --true "phi = 0.75" --true "lambda = 1.05"',
    "robust_multistate": "--animals 2400",
    "pair_bond_time": '--animals 2000 --true "gamma = 0.3" --true "rho = 0.3"',
    "huggins": '--animals 800 --true "p = 0.2"',
    "closed_mb": '--animals 800 --true "p = 0.25"',
    "closed_mh": '--animals 2000 --true "p_shy = 0.2" --true "p_bold = 0.6"',
    "closed_m?": '--animals 800 --true "p = 0.2"',
}


class Study(NamedTuple):
    """The words after `mrdsl`."""

    simulate: list[str]
    fit: list[str]


def library() -> dict[str, str]:
    found = sorted(files("mrdsl.specs").iterdir(), key=lambda file: file.name)
    return {file.name[:-3]: file.read_text(encoding="utf-8") for file in found if file.name.endswith(".mr")}


def study(name: str) -> Study:
    graph = mrdsl.load(name).graph
    needs = Needs(graph)
    flocks = {share.within for share in needs.shares}
    released = graph.entry.form == "first_capture"
    animals = (8 if released else 25) if flocks else 2000 if released else 800
    design = next((text for pattern, text in DESIGNS.items() if fnmatch(name, pattern)), f"--animals {animals}")
    length = ["--sessions", "3,2,4,3"] if graph.needs_sessions else ["--occasions", "7"]
    words = [*length, *shlex.split(design)]
    for column in sorted({*needs.columns(), *flocks, *(graph.entry.by or ())}):
        levels = f"1..{40 if released else 6}" if column in flocks else "F,M" if column == "sex" else "1,2"
        words += ["--groups", f"{column}={levels}"]
    constraints = next((texts for pattern, texts in CONSTRAINTS.items() if fnmatch(name, pattern)), [])
    changes = [word for text in constraints for word in ("--set", text)]
    # Flocks with unmarked members are too large for maximum likelihood.
    backend = ["--backend", "pymc", "--seed", "1"] if flocks and not released else []
    simulate = ["simulate", name, *words, *changes, "--fill", "--seed", "1", "-o", f"{name}.csv"]
    return Study(simulate, ["fit", name, f"{name}.csv", *length * graph.needs_sessions, *changes, *backend])


def life_cycle(graph: Graph) -> tuple:
    """Equal for specs that one picture serves."""
    return tuple(
        (*edge.model_dump(exclude={"weight", "span", "layer"}).values(), edge.weight and show(edge.weight))
        for edge in graph.edges()
    )


def description(text: str) -> str:
    """The opening comment as Markdown: its summary, then a paragraph for each of its parts."""
    lines = [line[1:].strip() for line in text[: text.index("\nmodel ")].splitlines()]
    body = re.sub(r"^(Codes|Source):", r"\n**\1:**", "\n".join(lines[2:]), flags=re.MULTILINE)
    body = re.sub(r"^(\*\*Source:.*)\n", r"\1\n\n**Limits:** ", body, flags=re.MULTILINE)
    return f"{lines[0]}\n\n{body}"


def entry(name: str, text: str, picture: str) -> str:
    commands = "\n".join(f"$ mrdsl {command_words(words)}" for words in study(name))
    shown = f"![The life cycle of {name}](gallery/{name}.svg)"
    drawing = shown if picture == name else f"Its life cycle is that of [{picture}](#{picture})."
    return f"### {name}\n\n{description(text)}\n\n{drawing}\n\n```console\n{commands}\n```\n"


def page() -> tuple[str, list[str]]:
    """The text, and the specs that have a picture."""
    left, pictures, contents, sections = library(), {}, ["| Family | Specs |", "|---|---|"], []
    for family, patterns in FAMILIES.items():
        names = list(dict.fromkeys(name for pattern in patterns for name in left if fnmatch(name, pattern)))
        if names:
            contents.append(f"| {family} | {', '.join(f'[{name}](#{name})' for name in names)} |")
            sections.append(f"## {family}\n")
        for name in names:
            picture = pictures.setdefault(life_cycle(mrdsl.load(name).graph), name)
            sections.append(entry(name, left.pop(name), picture))
    return "\n".join([INTRODUCTION, *contents, "", *sections]), list(pictures.values())


if __name__ == "__main__":
    markdown, drawn = page()
    for stale in FOLDER.glob("*.svg"):
        stale.unlink()
    for spec in drawn:
        if status := main(["graph", spec, "-o", str(FOLDER / f"{spec}.svg")]):
            raise SystemExit(status)
    FOLDER.with_suffix(".md").write_text(markdown, encoding="utf-8")
