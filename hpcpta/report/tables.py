"""The report's tables, for a paper: each as LaTeX, and with its numbers in full as CSV."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpcpta.inference import mode_text, noise_models
from hpcpta.quantities import Matrix
from hpcpta.report import array_plots, comparison_text, detection_text, findings
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.latex import Latex, latex_table, measurement, number, typeset
from hpcpta.report.limits import limits_or_none
from hpcpta.report.numbers import Numbers, csv_bytes, from_rows
from hpcpta.report.symbols import parameter_symbol

ESTIMATES = "Medians with 90% intervals. An upper limit is the 95% point for a prior that is flat in the amplitude."
UNBOUNDED = " A dagger marks an amplitude that has no lower bound, and too few draws for an upper limit."
STORED = ("median", "q05", "q95", "q16", "q84", "ess", "r_hat", "truth")  # of a parameter's summary, for the CSV


@dataclass(frozen=True)
class Table:
    """A table as a paper has it, and its numbers where the cells do not hold them in full."""

    name: str
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    numbers: Numbers | None = None

    def files(self) -> dict[str, bytes]:
        """Return the table's LaTeX and CSV, by the names of their files."""
        latex = latex_table(self.headings, self.rows, self.caption, self.name)
        numbers = self.numbers or {heading: [row[at] for row in self.rows] for at, heading in enumerate(self.headings)}
        return {f"{self.name}.tex": latex.encode(), f"{self.name}.csv": csv_bytes(numbers)}


def of_report(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Table]:
    """Yield the tables of a report's run, the noise models that its data chose, its detection and its sensitivity."""
    if run := sources.run:
        yield from _of_parameters(run, draws)
        yield from _of_modes(run)
        yield from _of_data(run)
    if sources.noise_models:
        caption = "The probability that each pulsar has each process, with the 90% range of any count of frequencies."
        yield Table("noise_models", caption, *noise_models.table_of(sources.noise_models))
    yield from _of_detection(sources.detection or {})
    yield from _of_sensitivity(sources.sensitivity or {})


def of_comparison(comparison: Mapping[str, Any]) -> Iterator[Table]:
    """Yield the tables of a comparison: of its runs, and of its pairs."""
    rows: list[list[object]] = []
    numbers = []
    for run in comparison["runs"]:
        evidence = run["ln_evidence"] or {}
        for name, values in run["parameters"].items():
            rows.append([run["name"], _label(name), _estimate_or_limit(name, values)])
            numbers.append({"run": run["name"], "parameter": name} | values)
        if evidence.get("value") is not None:
            rows.append([run["name"], Latex(r"$\ln Z$"), _with_error(evidence["value"], evidence["error"])])
            numbers.append(
                {"run": run["name"], "parameter": "ln_evidence"} | {key: evidence[key] for key in ("value", "error")}
            )
    if rows:
        caption = f"Each run's common parameters, and any evidence. {ESTIMATES}"
        caption += UNBOUNDED if any(row.get("limit_95", 0) is None for row in numbers) else ""
        yield Table("runs", caption, ["Run", "Parameter", "Estimate"], rows, from_rows(numbers))
    if pairs := comparison["pairs"]:
        cells = [
            [*row[:2], *map(_signed, row[2:4]), *map(_dashed, row[4:])] for row in map(comparison_text.pair_row, pairs)
        ]
        factors = [pair["ln_bayes_factor"] or {} for pair in pairs]
        columns = {key: [pair[key] for pair in pairs] for key in ("a", "b", "tension_sigma")}
        columns["ln_bayes_factor"] = [factor.get("value") for factor in factors]
        columns["error"] = [factor.get("error") for factor in factors]
        caption = " ".join(["Bayes factors and tensions between the runs.", *comparison_text.explanations(pairs)])
        yield Table("pairs", caption, comparison_text.PAIR_HEADER, cells, columns)


def _of_parameters(run: Run, draws: Mapping[str, Matrix]) -> Iterator[Table]:
    """Yield a table of a run's common parameters, and one of the pulsars' own."""
    summary = run.result.summary
    limits = limits_or_none(run, draws, list(run.result.parameters))
    caption = ESTIMATES + ("" if run.result.converged else " THE CHAINS HAVE NOT CONVERGED.")
    if limits.get("cw_log10_h") is not None:
        caption += " That on a source's strain is over all frequencies of its prior."
    multimodal = {name for group in summary.get("modes", []) for name in group["parameters"]}
    if multimodal:
        caption += " A star marks a parameter with several modes."
    chosen = [process for model in summary.get("noise_models", {}).values() for process in model["processes"].values()]
    if chosen:
        caption += " The parameters of an optional process hold while it is on."
    switches = {process["switch"]: process["probability"] for process in chosen if process["switch"]}
    while_on = {name: values for process in chosen for name, values in process["while_on"].items()}

    def numbers(name: str) -> dict[str, object]:
        """Return one parameter's row of the CSV."""
        values = run.result.parameters[name]
        row: dict[str, object] = {key: values[key] for key in STORED if key in values}
        if name in while_on:
            row |= {key: (while_on[name] or {}).get(key) for key in STORED[:5]}
        extra = {"limit_95": limits.get(name)} | ({"probability": switches.get(name)} if switches else {})
        return {"parameter": name} | row | extra | {"prior": str(run.metadata.priors[name])}

    def cells(name: str, pulsar: str = "") -> list[object]:
        """Return one parameter's cells: its estimate or limit, its prior, and how well it was sampled."""
        values = run.result.parameters[name]
        estimate: str
        if name in limits:
            estimate = _estimate_or_limit(name, {**(while_on.get(name) or values), "limit_95": limits[name]})
        elif name in switches or (name in while_on and not while_on[name]):
            estimate = findings.estimate(run, pulsar, name)
        else:
            estimate = _estimate(while_on.get(name) or values)
        estimate = Latex(f"{typeset(estimate)}$^*$") if name in multimodal else estimate
        prior = _signed(str(run.metadata.priors[name]))
        return [estimate, prior, number(values["ess"], ",.0f"), number(values["r_hat"], ".3f")]

    def caption_of(names: Iterable[str]) -> str:
        """Return the caption of a table of these parameters, after its title."""
        return caption + (UNBOUNDED if any(limits.get(name, 0) is None for name in names) else "")

    headings = ["Parameter", "Estimate", "Prior", "ESS", Latex(r"$\hat{R}$")]
    if names := summary["common_parameters"]:
        rows = [[_label(name), *cells(name)] for name in names]
        title = f"The common parameters. {caption_of(names)}"
        yield Table("parameters", title, headings, rows, from_rows(map(numbers, names)))
    if owners := {name: pulsar.name for pulsar in run.metadata.pulsars for name in pulsar.parameters}:
        rows = [[pulsar, name.removeprefix(f"{pulsar}_"), *cells(name, pulsar)] for name, pulsar in owners.items()]
        columns = from_rows({"pulsar": pulsar} | numbers(name) for name, pulsar in owners.items())
        title = f"The pulsars' own parameters. {caption_of(owners)}"
        yield Table("pulsar_parameters", title, ["Pulsar", *headings], rows, columns)


def _of_modes(run: Run) -> Iterator[Table]:
    """Yield the table of a run's modes, if it has several."""
    rows: list[list[object]] = []
    numbers = []
    for group in run.result.summary.get("modes", []):
        for count, mode in enumerate(group["modes"], 1):
            for name, values in mode["parameters"].items():
                weight = mode_text.weight_text(mode).replace("+-", "±")
                rows.append([_label(name), count, weight, _estimate(values) if values else "off"])
                numbers.append({"parameter": name, "mode": count, "weight": mode["weight"]} | (values or {}))
    if rows:
        caption = "The modes of the posterior, with medians and 90% intervals within each."
        yield Table("modes", caption, ["Parameter", "Mode", "Weight", "Estimate"], rows, from_rows(numbers))


def _of_data(run: Run) -> Iterator[Table]:
    """Yield the tables of a run's pulsars, of any arrays that it joins, and of how par and tim files were read."""
    rows: list[list[object]] = []
    for pulsar in run.metadata.pulsars:
        noise = run.noise.get(pulsar.name, {})
        whitened = [noise.get("rms"), noise.get("normality_p")]
        rows.append([pulsar.name, pulsar.toas, pulsar.median_error_us, pulsar.rms_us, *whitened])
    caption = (
        "The pulsars. The rms is weighted, and about a quadratic. The whitened residuals are in units of the white"
    )
    caption += " noise, and p is that of the Anderson-Darling test of their normality."
    yield Table("pulsars", caption, ["Pulsar", "TOAs", "Median error (µs)", "rms (µs)", "Whitened rms", "p"], rows)
    if arrays := array_plots.arrays_section(run):
        rows = [
            [name, count, arrays.toa_counts[name], arrays.sigmas.get(name)]
            for name, count in arrays.pulsar_counts.items()
        ]
        caption = (
            "The arrays, and how far each differs from the others on the red noise of the pulsars that they share."
        )
        yield Table("arrays", caption, ["Array", "Pulsars", "TOAs", "Difference (sigma)"], rows)
    if run.readings:
        keys = ("package", "ephemeris", "tim", "clock")
        rows = [[name, *(reading[key] for key in keys)] for name, reading in run.readings["pulsars"].items()]
        yield Table(
            "readings",
            "How the par and tim files were read.",
            ["Pulsar", "Timed by", "Ephemeris", "Tim file", "Clock"],
            rows,
        )


def _of_detection(detection: dict[str, Any]) -> Iterator[Table]:
    """Yield the tables of a detection's Bayes factors and of its optimal statistic."""
    if factors := detection_text.bayes_factors(detection):
        values = {models: factor if factor["reliable"] else {} for models, factor in factors.items()}
        rows: list[list[object]] = [
            [*models, _with_error(factor["value"], factor["error"]) if factor else "not reliable"]
            for models, factor in values.items()
        ]
        numbers = from_rows(
            {"model": model, "over": other, "ln_bayes_factor": factor.get("value"), "error": factor.get("error")}
            for (model, other), factor in values.items()
        )
        yield Table("bayes_factors", "Bayes factors.", ["Model", "Over", Latex(r"$\ln \mathcal{B}$")], rows, numbers)
    if optimal := detection.get("optimal_statistic"):
        where = "At the most probable draw" if "noise_marginalised" in detection else "At the given point"
        rows = [[where, optimal["a2"], optimal["sigma"], optimal["snr"]]]
        if (covarying := optimal.get("with_pair_covariance")) and covarying["a2"] is not None:
            rows.append(["With the covariance between pairs", covarying["a2"], covarying["sigma"], None])
        if marginalised := detection.get("noise_marginalised"):
            rows.append(["Mean over the uncorrelated posterior", None, None, marginalised["snr"]["mean"]])
        numbers = from_rows(dict(zip(("form", "a2", "sigma", "snr"), row, strict=True)) for row in rows)
        caption = "The optimal statistic for the Hellings-Downs correlation."
        yield Table("optimal_statistic", caption, ["", Latex(r"$\hat{A}^2$"), Latex(r"$\sigma$"), "S/N"], rows, numbers)


def _of_sensitivity(sensitivity: Mapping[str, Any]) -> Iterator[Table]:
    """Yield the table of the background as strain and Omega_GW at each reference frequency, if there is one."""

    def cell(row: Mapping[str, Any], column: str) -> Latex:
        """Return one quantity at one frequency: a limit, a posterior's estimate, or the value at a point."""
        if row.get(f"{column}_limit") is not None:
            return _limit(row[f"{column}_limit"], "#.3g")
        if f"{column}_q05" not in row:
            return number(row[column], "#.3g")
        median, low, high = (row[column + suffix] for suffix in ("", "_q05", "_q95"))
        estimate = measurement(median, low, high)
        if high > 10 * median:  # The digits that suit the interval would round the median to nothing.
            estimate = Latex("{} ({} to {})".format(*(number(value, "#.2g") for value in (median, low, high))))
        return Latex(rf"{estimate}$^\dagger$") if row.get("reaches_floor") else estimate

    if amplitudes := sensitivity.get("amplitudes"):
        columns = {"h_c": "$h_c$", "omega_gw": r"$\Omega_\mathrm{GW}$", "omega_gw_h2": r"$h^2 \Omega_\mathrm{GW}$"}
        rows = [[1e9 * row["freq_hz"], *(cell(row, column) for column in columns)] for row in amplitudes]
        caption = f"The background, for a Hubble constant of {sensitivity['hubble_km_s_mpc']:g} km/s/Mpc."
        caption += f" {ESTIMATES}" if sensitivity["draws"] > 1 else ""
        caption += UNBOUNDED if amplitudes[0].get("reaches_floor") and amplitudes[0]["h_c_limit"] is None else ""
        headings = ["Frequency (nHz)", *map(Latex, columns.values())]
        yield Table("background", caption, headings, rows, from_rows(amplitudes))


def _label(name: str) -> str:
    """Return a common parameter's symbol, or else its name."""
    return typeset(symbol) if (symbol := parameter_symbol(name)) else name


def _estimate(values: Mapping[str, float]) -> Latex:
    """Return a parameter's median with its 90% interval."""
    return measurement(values["median"], values["q05"], values["q95"])


def _estimate_or_limit(name: str, values: Mapping[str, Any]) -> Latex:
    """Return a parameter's "limit_95" if it has one, or else its estimate. That gets a dagger if the limit is None."""
    if values.get("limit_95") is not None:
        return _limit(values["limit_95"], ".2f" if "_log10_" in name else "#.3g")
    return Latex(rf"{_estimate(values)}$^\dagger$") if "limit_95" in values else _estimate(values)


def _limit(value: float, form: str) -> Latex:
    """Return an upper limit in this format."""
    return Latex(f"$<{number(value, form)[1:]}")


def _dashed(text: str) -> str:
    """Return a cell of the terminal's table, with a dash in place of the hyphen that stands for nothing."""
    return "\N{EN DASH}" if text == "-" else text


def _with_error(value: float, error: float) -> Latex:
    """Return a logarithm with its error."""
    return Latex(rf"${value:.2f} \pm {error:.2f}$")


def _signed(text: str) -> str:
    """Return the text of some numbers with true minus signs."""
    return _dashed(text).replace("-", "\N{MINUS SIGN}").replace("e\N{MINUS SIGN}", "e-")
