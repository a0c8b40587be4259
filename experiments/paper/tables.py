"""The tables of the manual's page, in Markdown."""

import math
import re
from functools import partial

import numpy as np

from experiments import closed_forms
from experiments.paper import schedule
from experiments.paper.cases import COLOURED, NAMES, REACTIONS, SCHEMES, WHITE, Case, cases
from experiments.paper.estimates import MODES
from experiments.paper.findings import (
    Measured,
    cost_at,
    cost_ratio,
    distance,
    finest,
    mean,
    rate,
    repeated,
)

OTHERS = [scheme for scheme in SCHEMES if scheme != "exponential"]
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def power(exponent):
    return "2" + str(exponent).translate(_RAISED)


def scientific(value):
    digits, exponent = f"{value:.1e}".split("e")
    return f"{digits}·10{str(int(exponent)).translate(_RAISED)}"


def shown(measured):
    """The digits that the standard error warrants, and the closed form in brackets."""
    value, error, exact = measured
    if math.isnan(value):
        return ""
    if error > 0:
        decimals = max(0, -math.floor(math.log10(error / 2)))
    else:
        decimals = max(0, 2 - math.floor(math.log10(abs(value))))
    text = f"{value:.{decimals}f}" + (f" ± {error:.{decimals}f}" if error > 0 else "")
    return text if math.isnan(exact) else f"{text} [{exact:.{decimals}f}]"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _best(case):
    return case._replace(scheme="exponential")


def _time_rate(found, case):
    return rate(finest(found.in_time(case)))


def _space_rate(found, case):
    return rate(finest(found.in_space(case)))


def _coupling(which, found, case):
    steps = found.size.paths[1][-1]
    return found.coupling(case, steps)[which] / found.coupling(_best(case), steps)[which]


def _error_rate(found, case):
    return rate({2**digits: runs.rmse for digits, runs in repeated(found.plans(case)).items()})


def _cost_exponent(found, case):
    points = {2.0**-d: Measured(case.plan(d).cost) for d in found.size.plan_digits(case)}
    return rate(finest(points))


def _log_power(found, case):
    return rate({1 / d: Measured(case.plan(d).cost / 4**d) for d in found.size.plan_digits(case)})


def _model_ratio(found, case):
    digits = found.size.plan_digits(case)[-1]
    return Measured(case.plan(digits).cost / _best(case).plan(digits).cost)


def _seconds_ratio(found, case):
    error = 2.0 ** -found.size.compared_digits[0]
    return cost_ratio(found.plans(case), found.plans(_best(case)), error, "seconds")


def _finer_seconds_ratio(found, case):
    error = 2.0 ** -found.size.compared_digits[1]
    own, best = (finest(found.plans_by_sampling_error(c)) for c in (case, _best(case)))
    return Measured(cost_at(own, error, "seconds") / cost_at(best, error, "seconds"))


def _rows(found, bs, listed):
    """A row for each claim and scheme, and a column for each problem."""
    problems = [(reaction, b) for reaction in REACTIONS for b in bs]
    rows = [
        [title, NAMES[scheme], said]
        + [shown(measure(found, Case(*problem, scheme))) for problem in problems]
        for title, measure, claimed in listed
        for scheme, said in claimed.items()
    ]
    return [f"{reaction}, {NAMES[b]}" for reaction, b in problems], rows


def _each(best, others):
    """What is said of exponential Euler and of the other two. None leaves out the row."""
    said = {"exponential": best} | dict.fromkeys(OTHERS, others)
    return {scheme: text for scheme, text in said.items() if text}


def claims(found):
    steps, last = found.size.paths[1][-1], power(-found.size.digits[-1])
    coarser, finer = (power(-digits) for digits in found.size.compared_digits)
    dearer = _each(None, "≫ 1; about 1")
    listed = [
        ("strong rate in time", _time_rate, _each("1", "0.5; 0.75")),
        ("strong rate in space", _space_rate, _each("1; 1.5", "1; 1.5")),
        (f"gap in a pair at J = {steps}, relative", partial(_coupling, 0), _each(None, "> 1")),
        (f"upper modes at J = {steps}, relative", partial(_coupling, 1), _each(None, "< 1")),
        ("r in error ∝ εʳ", _error_rate, _each("1", "1")),
        ("s in model cost ∝ ε⁻² logˢ(1/ε)", _log_power, _each("2 at b = 1/4", None)),
        (f"model cost at ε = {last}, relative", _model_ratio, {"milstein": dearer["milstein"]}),
        (f"seconds for a true error of {coarser}, relative", _seconds_ratio, dearer),
        (f"seconds for a sampling error of {finer}, relative", _finer_seconds_ratio, dearer),
    ]
    columns, rows = _rows(found, COLOURED, listed)
    return markdown(["quantity", "scheme", "the paper", *columns], rows)


def white(found):
    listed = [
        ("strong rate in time", _time_rate, _each("1", "0.25")),
        ("strong rate in space", _space_rate, _each("0.5", "0.5")),
        ("r in error ∝ εʳ", _error_rate, _each("1", "1")),
        ("p in model cost ∝ ε⁻ᵖ", _cost_exponent, {"exponential": "3", "milstein": "6"}),
    ]
    columns, rows = _rows(found, WHITE, listed)
    return markdown(["quantity", "scheme", "its formulas at φ = 1/4", *columns], rows)


def references(found):
    rows = []
    nonlinear = cases(COLOURED + WHITE, ["trigonometric"], ["exponential"])
    for case in [Case("linear", 0.25, "exponential"), *nonlinear]:
        record = found.reference(case)
        if record is None:
            continue
        if case.reaction == "linear":
            points, steps = found.size.linear_reference
            name, work = "linear", points * steps
            size = f"N = {power(int(math.log2(points)))}, J = {power(int(math.log2(steps)))}"
            error = distance(record, closed_forms.mean_coefficients()[:MODES])
            error = f"{scientific(error)} from the closed form"
        else:
            digits = found.size.reference_digits[case.white]
            plan = case.plan(digits)
            name, work = f"trigonometric, {NAMES[case.b]}", plan.work
            size = f"ε = {power(-digits)}, M₀ = {plan.samples[0]:,}"
            error = f"{scientific(record['sampling_error'])} from sampling"
        values = [f"{value:.6f}".replace("-", "−") for value in record["modes"][:2]]
        rows.append([name, size, *values, error, scientific(work), f"{record['seconds']:.0f}"])
    header = ["problem", "size", "mode 0", "mode 1", "L² error", "point-steps", "seconds"]
    return markdown(header, rows)


def adaptive(found):
    rows, error = [], 2.0 ** -found.size.compared_digits[0]
    for case in cases(COLOURED):
        ours, theirs = repeated(found.adaptive(case)), repeated(found.plans(case))
        if not (ours and theirs):
            continue
        rows.append(
            [f"{case.reaction}, {NAMES[case.b]}", NAMES[case.scheme]]
            + [shown(_error_over_tolerance(series)) for series in (theirs, ours)]
            + [shown(cost_ratio(theirs, ours, error, unit)) for unit in ("work", "seconds")]
        )
    header = ["problem", "scheme", "plan: error ÷ ε", "adaptive: error ÷ ε"]
    return markdown([*header, "work, plan ÷ adaptive", "seconds, plan ÷ adaptive"], rows)


def _error_over_tolerance(series):
    square = mean(np.concatenate([(runs.errors * 2**d) ** 2 for d, runs in series.items()]))
    return Measured(math.sqrt(square.value), square.error / (2 * math.sqrt(square.value)))


def missing(found):
    """What the size asks for and the store lacks, with like cases on one row."""
    groups, rows = {}, {}
    for job in schedule.jobs(found.size):
        groups.setdefault((job.experiment, job.name.partition(" #")[0]), []).append(job)
    for (experiment, name), jobs in sorted(groups.items()):
        left = found.store.missing(jobs)
        if not left:
            continue
        done = f"{len(jobs) - len(left)} of {len(jobs)} runs"
        if experiment == "strong":
            done = f"M = {sum(r['samples'] for r in found.records(experiment, name)):,}"
        row = rows.setdefault((experiment, _described(name), done), {"which": [], "work": 0})
        row["which"].append(name)
        row["work"] += sum(job.work for job in left)
    if not rows:
        return "Nothing is missing.\n"
    lines = [
        [experiment, what, _cases(row["which"]), done, scientific(row["work"])]
        for (experiment, what, done), row in rows.items()
    ]
    return markdown(["experiment", "part", "cases", "done", "point-steps left"], sorted(lines))


def _described(name):
    """A job's name ends in what varies within its experiment."""
    last = name.split()[-1]
    if last.startswith("2^"):
        return f"ε = {power(int(last[2:]))}"
    if last.startswith("J="):
        return f"J = {last[2:]}"
    return "in space" if last == "space" else ""


def _cases(names):
    schemes = {}
    for reaction, *others in map(str.split, names):
        problem = ", ".join([reaction, *(NAMES[float(b)] for b in others[:1])])
        schemes.setdefault(problem, []).extend(NAMES[scheme] for scheme in others[1:2])
    return "; ".join(
        problem if len(own) in (0, len(SCHEMES)) else f"{problem} ({', '.join(own)})"
        for problem, own in schemes.items()
    )


TABLES = {table.__name__: table for table in (claims, references, white, adaptive, missing)}


def page(found):
    """All tables, under headings."""
    return "\n".join(f"## {name.title()}\n\n{table(found)}" for name, table in TABLES.items())


def filled(text, found):
    """A page with its marked tables rewritten."""
    return _BLOCK.sub(lambda block: f"{block[1]}\n{TABLES[block[2]](found)}\n{block[3]}", text)
