"""The reports that commands print for people. Figures are in the case's own units."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from parmfmfe.case.model import Case
from parmfmfe.case.report_units import report_units
from parmfmfe.text import percent

# The most rows that a list of boundaries, wells, probes or particles shows.
LONGEST_LIST = 20
# The most injectors that the table of allocations shows.
_WIDEST_TABLE = 7
_ERROR_TITLES = {
    "velocity": "velocity",
    "divergence": "divergence",
    "pressure": "pressure",
    "pressure_gauss": "at Gauss points",
    "pressure_postprocessed": "postprocessed",
}


def quantity(case: Case, kind: str, value: float | Sequence[float]) -> str:
    """Show a number or a vector, given in SI."""
    unit = report_units(case)[kind]
    if isinstance(value, Sequence):
        return f"({', '.join(f'{each / unit.scale:.5g}' for each in value)}) {unit.name}".rstrip()
    return f"{value / unit.scale:.7g} {unit.name}".rstrip()


def section(title: str, rows: Iterable[tuple[str, str]]) -> list[str]:
    rows = list(rows)
    width = max((len(name) for name, _ in rows[:LONGEST_LIST]), default=0)
    lines = [f"  {name:<{width}}  {text}" for name, text in rows[:LONGEST_LIST]]
    lines += [f"  and {len(rows) - LONGEST_LIST:,} more"] if len(rows) > LONGEST_LIST else []
    return ["", title, *lines] if rows else []


def grid_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out a table whose first column is of names, and the others of figures. Rows may be short, or empty."""
    widths = [max(len(row[at]) for row in rows if len(row) > max(at, 1)) for at in range(max(map(len, rows)))]
    return [
        "".join(cell.rjust(widths[at] + 3) if at else cell.ljust(widths[0]) for at, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def _bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def solve_report(case: Case, summary: dict[str, Any], folder: Path) -> str:
    solver, seconds, word = summary["solver"], summary["seconds"], case.pressure_word
    lines = [
        f"{case.name}: {_plural(summary['cells'], 'cell')} in {summary['dimension']}D, order {summary['order']}, "
        f"{_plural(summary['pressure_unknowns'], word)}, {_plural(summary['ranks'], 'rank')}",
        f"Converged in {_plural(solver['iterations'], 'iteration')} ({solver['backend']}, {solver['preconditioner']}): "
        f"residual {solver['residual']:.1e}, mass balance {summary['mass_balance']:.1e}",
    ]
    lines += accuracy_lines(summary)
    if case.time:
        lines.append(f"At the last step, t = {quantity(case, 'time', case.time.end)}:")
    lines += _flow_sections(case, summary)
    for title, kind in (("Wells", "rate"), ("Probes", "velocity")):
        lines += section(
            title,
            (
                (name, f"{word} {quantity(case, 'pressure', each[word])}, {kind} {quantity(case, kind, each[kind])}")
                for name, each in summary[title.lower()].items()
            ),
        )
    lines += _transport_sections(case, summary.get("transport", {}))
    lines += section("Relative errors", ((name, f"{error:.3e}") for name, error in summary.get("errors", {}).items()))
    phases = ", ".join(f"{name} {time:.2f}" for name, time in seconds.items() if name != "total")
    lines += ["", f"{seconds['total']:.2f} s ({phases}), {_bytes(summary['peak_memory']['sum'])}"]
    return "\n".join([*lines, f"Results are in {folder}"])


def accuracy_lines(summary: dict[str, Any]) -> list[str]:
    """Return what is known of a result's error."""
    lines, accuracy = [], summary.get("accuracy")
    if accuracy and accuracy["estimated"] is not None:
        verdict = "reached" if accuracy["reached"] else "NOT assured"
        lines.append(
            f"Estimated error of the reported numbers: {percent(accuracy['estimated'])} after "
            f"{_plural(accuracy['rounds'], 'round')}; the target of {percent(accuracy['target'])} is {verdict}"
        )
    if "estimate" in summary:
        error = summary["estimate"]["energy_error"]
        advice = f", and of the total flow about {percent(error**2)}; --accuracy refines" * (
            error > 0.1 and not accuracy
        )
        lines.append(f"Estimated error of the velocity: {percent(error)}{advice}")
    return lines


def _flow_sections(case: Case, summary: dict[str, Any]) -> list[str]:
    """Return the net outflow by each boundary that is not closed, and the budget with its total."""
    budget = summary["budget"]
    outflows = [
        (name, quantity(case, "rate", rate))
        for name, rate in summary["boundary_flux"].items()
        if rate or name in budget or f"boundary.{name}" in budget
    ]
    rows = [(name, each["in"], each["out"]) for name, each in budget.items() if each["in"] or each["out"]]
    total = ("total", sum(row[1] for row in rows), sum(row[2] for row in rows))
    if len(rows) >= LONGEST_LIST:  # Keep the largest, and leave room for the total.
        rows.sort(key=lambda row: -row[1] - row[2])
        rest = rows[LONGEST_LIST - 2 :]
        rows[LONGEST_LIST - 2 :] = [(f"{len(rest):,} more", sum(row[1] for row in rest), sum(row[2] for row in rest))]
    cells = [(name, quantity(case, "rate", gain), quantity(case, "rate", loss)) for name, gain, loss in [*rows, total]]
    width = max(len(gain) for _, gain, _ in cells)
    table = [(name, f"in {gain:<{width}}  out {loss}") for name, gain, loss in cells]
    return section("Outflow", outflows) + section("Budget", table if rows else [])


def _transport_sections(case: Case, transport: dict[str, Any]) -> list[str]:
    kinds = {"pore_volume": "volume", "mean_travel_time": "time"}
    totals = [
        (key.replace("_", " "), quantity(case, kind, transport[key]))
        for key, kind in kinds.items()
        if transport.get(key) is not None
    ]
    particles = (
        (
            str(n),
            f"{each['exit']} after {quantity(case, 'time', each['time'])}, at {quantity(case, 'length', each['end'])}",
        )
        for n, each in enumerate(transport.get("particles", []), 1)
    )
    if transport.get("lorenz") is not None:
        totals.append(("Lorenz coefficient", f"{transport['lorenz']:.3f}"))
    return section("Transport", totals) + _allocation_lines(case, transport) + section("Particles", particles)


def _allocation_lines(case: Case, transport: dict[str, Any]) -> list[str]:
    """Return the rates from injectors to producers, with their volumes, unless there is only one of each."""
    allocation, units = transport.get("allocation", {}), report_units(case)
    swept, drained = transport.get("swept_volume", {}), transport.get("drained_volume", {})
    if len(swept) + len(drained) < 3:
        return []
    rate, volume = units["rate"], units["volume"]
    injectors = sorted(swept, key=lambda name: -sum(allocation[name].values()))[:_WIDEST_TABLE]
    injectors = [name for name in swept if name in injectors]
    total = sum(sum(row.values()) for row in allocation.values())
    rows = [["  to", *(f"from {name}" for name in injectors), "drains"]]
    for name in list(drained)[:LONGEST_LIST]:
        rates = (allocation[injector][name] for injector in injectors)
        shown = (f"{each / rate.scale:.5g}" if each > 1e-6 * total else "-" for each in rates)
        rows.append([f"  {name}", *shown, f"{drained[name] / volume.scale:.4g}"])
    rows.append(["  sweeps", *(f"{swept[name] / volume.scale:.4g}" for name in injectors)])
    title = (
        f"Allocation in {rate.name}, and pore volumes in {volume.name}" if rate.name else "Allocation, and pore volumes"
    )
    rest = ["  The summary has the others."] if len(swept) > _WIDEST_TABLE or len(drained) > LONGEST_LIST else []
    return ["", title, *grid_lines(rows), *rest]


def convergence_line(row: dict[str, Any]) -> str:
    """Return one row of the table, under its heading if it is the first of its order."""
    line = f"{row['refine']:>6} {row['cells']:>10,}"
    for name in _ERROR_TITLES:
        rate = row["rates"][name]
        line += f"  {row['errors'][name]:10.2e} {'' if rate is None else f'{rate:.2f}':>5}"
    if row["refine"]:
        return line
    titles = "".join(f"{title:>18}" for title in _ERROR_TITLES.values())
    return f"\nOrder {row['order']}: relative errors and their rates\nrefine      cells{titles}\n{line}"


def check_report(label: str, result: dict[str, Any]) -> str:
    quality = result["quality"]
    extent = ", ".join(
        f"{axis} {low:.9g} to {high:.9g}" for axis, low, high in zip("xyz", *result["extent"], strict=False)
    )
    lines = [
        f"{label}: {_plural(result['cells'], 'cell')} in {result['dimension']}D, all valid",
        f"Volume {result['volume']:.10g}; {extent}",
        f"Worst cells: aspect ratio {quality['aspect_ratio_max']:.3g}, distortion {quality['distortion_max']:.2f}",
        f"Order {result['order']} has {_plural(result['pressure_unknowns'], 'pressure')}, and needs about "
        f"{_bytes(result['memory_needed'])} beyond 150 MB a rank",
    ]
    for title, noun in (("Boundaries", "face"), ("Regions", "cell")):
        names = result[title.lower()]
        width = max(map(len, names), default=0)
        lines += ["", title, *(f"  {name:<{width}}  {_plural(n, noun)}" for name, n in names.items())] if names else []
    lines += ["", f"Cell data: {', '.join(result['cell_data'])}"] if result["cell_data"] else []
    return "\n".join(lines)
