"""Bayesian fits, beside JAGS."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulated
from harness import HERE, MRDSL, Bench, Check, Line, Run, duration, figure, job, r_versions
from numpy.typing import ArrayLike, NDArray
from simulated import CHICK, WAITING, Codes

CHAINS = 2  # of JAGS, each in its own process
BURN_IN = 0.2  # as a share of the time for sampling


class Summary(NamedTuple):
    mean: float
    sd: float
    ess: float


class JagsModel(NamedTuple):
    """NaN is R's NA."""

    name: str
    data: Mapping[str, ArrayLike]
    inits: Mapping[str, ArrayLike]
    monitors: Sequence[str]


def summarise(draws: Mapping[str, NDArray[np.floating]]) -> dict[str, Summary]:
    """From (chain, draw) for each quantity, with ArviZ's bulk ESS."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    return {label: Summary(x.mean(), x.std(), float(arviz.ess(x, method="bulk"))) for label, x in draws.items()}


def saved_draws(path: Path) -> dict[str, NDArray[np.floating]]:
    """Labelled as JAGS labels them."""
    draws = {}
    for name, values in np.load(path).items():
        if values.ndim == 2:
            draws[name] = values
        else:
            draws |= {f"{name}[{at + 1}]": values[:, :, at] for at in range(values.shape[2])}
    return draws


def r_list(values: Mapping[str, ArrayLike]) -> str:
    def r_value(array: NDArray[np.floating]) -> str:
        numbers = f"c({', '.join('NA' if np.isnan(x) else f'{x:g}' for x in array.ravel())})"
        return f"matrix({numbers}, {len(array)}, byrow = TRUE)" if array.ndim == 2 else numbers

    return f"list({', '.join(f'{name} = {r_value(np.asarray(value, float))}' for name, value in values.items())})"


def run_jags(bench: Bench, model: JagsModel) -> tuple[dict[str, Summary], float, float]:
    """Gives the posterior, the seconds for the whole, and the seconds for the draws that were kept."""
    import pandas as pd

    source = bench.folder / "input.R"
    source.write_text(
        f"data <- {r_list(model.data)}\ninits <- {r_list(model.inits)}\nmonitors <- c{(*model.monitors,)}"
    )

    def chain(seed: int) -> tuple[Run, pd.DataFrame]:
        peers, output, seconds = HERE / "peers", bench.folder / f"chain{seed}.csv", bench.jags_seconds
        arguments = [peers / f"{model.name}.jags", source, seed, BURN_IN * seconds, seconds, output]
        return bench.run(["Rscript", peers / "jags.R", *arguments]), pd.read_csv(output)

    with ThreadPoolExecutor(CHAINS) as pool:
        chains = list(pool.map(chain, range(1, CHAINS + 1)))
    # Chains are cut to one length, and JAGS is not charged for the draws that this drops.
    kept = min(len(frame) for _, frame in chains)
    sampling = np.mean([run.json()["sampling"] * kept / len(frame) for run, frame in chains])
    start_up = np.mean([run.seconds - run.json()["sampling"] for run, _ in chains])
    draws = {label: np.array([frame[label][:kept] for _, frame in chains], float) for label in chains[0][1]}
    return summarise(draws), float(start_up + sampling), float(sampling)


def agreement(ours: Mapping[str, Summary], theirs: Mapping[str, Summary]) -> Check:
    """Means must agree within Monte Carlo error. A short chain understates its spread, so both errors use our SD."""
    labels = list(theirs)
    shift = np.array([abs(ours[label].mean - theirs[label].mean) / ours[label].sd for label in labels])
    error = np.sqrt([1 / ours[label].ess + 1 / theirs[label].ess for label in labels])
    text = f"{len(labels)} means within {shift.max():.2f} SD, {(shift / error).max():.1f} Monte Carlo errors"
    return Check(bool(np.all(shift < 4.5 * error)), text)


def least_ess(posterior: Mapping[str, Summary]) -> tuple[float, str]:
    ess, label = min((summary.ess, label) for label, summary in posterior.items())
    return ess, f"ESS {figure(ess)} (`{label}`)"


def beside_jags(
    bench: Bench,
    work: str,
    spec: str | Path,
    data: Path,
    model: JagsModel,
    targets: Mapping[str, int],
    judge: JagsModel | None = None,
) -> Iterator[Line]:
    """`judge` checks the answers in place of a model that does not converge."""
    bench.warm_bytecode("pymc")
    caches, output, runs = bench.empty_caches(), bench.folder / "draws.npz", {}
    for cache in targets:
        run = bench.run([*job("sample"), spec, data, output, *model.monitors], caches)
        runs[cache] = run, summarise(saved_draws(output))
    peer = run_jags(bench, model) if "JAGS" in r_versions() else None
    answers = run_jags(bench, judge)[0] if peer and judge else None
    for cache, (run, ours) in runs.items():
        ess, text = least_ess(ours)
        line = Line(f"{work}, {cache}: least ESS per second", f"{text} in {duration(run.seconds)}")
        line = line._replace(peer="skipped: JAGS or rjags is not installed", target=f"≥ {targets[cache]}×")
        if peer is not None:
            theirs, whole, sampling = peer
            their_ess, text = least_ess(theirs)
            ratio = ess / run.seconds / (their_ess / sampling)
            check = agreement(ours, answers or theirs)
            line = line._replace(
                peer=f"JAGS {text} in {duration(sampling)}, after {duration(whole - sampling)} of start-up",
                ratio=f"{figure(ratio)}× ({figure(ratio * whole / sampling)}× with JAGS's start-up)",
                met=ratio >= targets[cache],
                check=check if run.json()["converged"] else Check(False, f"mrdsl did not converge; {check.text}"),
            )
        yield line


def augment(codes: Codes, pool: int) -> tuple[Codes, NDArray[np.bool_], NDArray[np.bool_]]:
    """The pool's codes; whether each occasion is from the first sighting on; whether it is up to the last."""
    codes = np.pad(codes, ((0, pool - len(codes)), (0, 0)))
    return codes, codes.cumsum(axis=1) > 0, codes[:, ::-1].cumsum(axis=1)[:, ::-1] > 0


def bats(bench: Bench) -> Iterator[Line]:
    data = bench.public("field/leisleri.txt")
    codes = np.loadtxt(data, dtype=int)
    seen, begun, unfinished = augment(codes, len(codes) + 300)
    known = begun & unfinished
    monitors = ("p", "mean_phi", "sigma2", "psi", "Nsuper", "N", "B", "b")  # those of Kéry & Schaub
    model = JagsModel(
        "js_random_survival",
        {"seen": seen, "alive": np.where(known, 1, np.nan), "pool": len(seen), "occasions": seen.shape[1]},
        {"alive": np.where(known, np.nan, 0), "mean_phi": 0.7, "p": 0.7, "sd_time": 0.5, "gamma": [0.03] * 19},
        monitors,
    )
    yield from beside_jags(bench, "`js_random_survival`, bats", model.name, data, model, {"cold": 30, "warm": 100})


def ages(bench: Bench) -> Iterator[Line]:
    each = bench.sized(250, 60)
    (states, codes), pool = simulated.scenario_14(each), 4 * each
    data = simulated.write(bench.folder / "ages.csv", codes[codes.any(axis=1)], "00CYA")
    spec = bench.folder / "ages.mr"
    spec.write_text(f"model ages extends msjs_age5\nentry dirichlet(pool = {pool}) {{ chick, adult : gamma }}\n")

    seen, begun, unfinished = augment(codes, pool)
    state = np.pad(states, ((0, pool - len(states)), (0, 0)), constant_values=WAITING)
    known = unfinished & (begun | (seen == CHICK).any(axis=1, keepdims=True))
    # JAGS mixes too slowly to burn in within a benchmark, so it is given the truth to start from.
    truth = {"phi": [0.6] * 6, "p": [0.35] * 7, "phi_juv": [0.3, 0.5], "p_juv": [0.5, 0.01]}
    rates = ("phi", "p", "phi_juv", "p_juv", "to_adulthood")
    model = JagsModel(
        "msjs_age5",
        {"seen": seen > 0, "state": np.where(known, state, np.nan), "pool": pool, "occasions": seen.shape[1]},
        {"state": np.where(known, np.nan, state), "weight": [[2.7, 0.15, 0.15]] * 7, **truth},
        (*rates, "N_adult", "Nsuper", "Nsuper_adult"),
    )
    histories, counts = np.unique(seen, axis=0, return_counts=True)
    summed = JagsModel(
        "msjs_age5_summed",
        {"code": histories, "count": counts, "zero": 0 * counts, "histories": len(counts), "occasions": seen.shape[1]},
        {"hatch": [0.05] * 7, "immigrate": [0.05] * 7},
        rates,
    )
    work = f"`msjs_age5`, {each} adults, {each} births, pool {pool}"
    yield from beside_jags(bench, work, spec, data, model, {"cold": 500}, judge=summed)


def bayes(bench: Bench) -> Iterator[Line]:
    command = [MRDSL, "fit", "cjs", bench.dippers(), "--json"]
    runs = bench.cold_and_warm([*command, "--backend", "pymc", "--seed", 1], "pymc")
    best = {row["name"]: row for row in bench.run(command).json()["estimates"]}
    for cache, run, target in zip(("cold", "warm"), runs, (20, 8), strict=True):
        rows = [(row, best[row["name"]]) for row in run.json()["estimates"] if row["name"] in ("phi", "p")]
        shift = max(abs(row["estimate"] - peak["estimate"]) / peak["se"] for row, peak in rows)
        check = Check(shift < 0.5, f"means within {shift:.2f} SE of maximum likelihood")
        work = f"a Bayesian fit of `cjs` to the dippers, {cache}"
        yield Line(work, duration(run.seconds), target=f"≤ {target} s", met=run.seconds <= target, check=check)
