"""The engines by name, and the choice among them."""

from math import prod
from typing import Literal, get_args

from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.design.design import Design
from remgof_r.design.formula import LINEAR, OFFSET, Term
from remgof_r.design.matrix import MAX_CELLS, check_cells
from remgof_r.engines.gam import solve_binomial, solve_structured
from remgof_r.engines.gam_check import check_untested_mgcv
from remgof_r.engines.iterative_fit import solve_iteratively
from remgof_r.engines.solution import Method, OnStep, Precision, Solution, Start
from remgof_r.errors import ModelError, check_choice
from remgof_r.likelihood.chunks import AnyLikelihood, dense_width
from remgof_r.table.outcomes import Outcome

EngineName = Literal["auto", "structured", "binomial", "iterative"]
ENGINES = get_args(EngineName)[1:]
FOR_TRIALS = "for the trials of a search"
# The number of levels from which the iterative engine is chosen. A search needs only the rank of
# its trials, so it need not wait for gam as long.
_ITERATIVE_FROM = {"auto": 1_000, FOR_TRIALS: 600}
_MATRICES = 80  # square matrices in memory at the peak of gam with six smoothing parameters


def solve(
    engine: str,
    design: Design,
    likelihood: AnyLikelihood,
    method: Method,
    on_step: OnStep,
    start: Start | None,
    precision: Precision = "full",
) -> Solution:
    """Run the engine with this name."""
    if engine == "iterative":
        return solve_iteratively(design, likelihood, on_step, start, precision)
    check_untested_mgcv(design, engine)
    if engine == "binomial":
        return solve_binomial(design, likelihood, method, start)
    return solve_structured(design, likelihood, on_step, start, precision)


def needs_one_control(terms: tuple[Term, ...], method: Method, engine: str) -> bool:
    """Whether only the binomial engine will do."""
    # Without smoothing parameters, every method is plain maximum likelihood.
    is_penalised = any(term.kind not in (LINEAR, OFFSET) for term in terms)
    return engine == "binomial" or (method != "REML" and is_penalised)


def choose_engine(
    terms: tuple[Term, ...], sets: Outcome, method: Method, engine: str, draws_one: bool = False
) -> str:
    """Refuse what an engine cannot fit. "auto" stays if the choice depends on the size.

    `draws_one` says that the last round will draw one control, whatever the table has.
    """
    check_choice("method", method, get_args(Method), ModelError)
    if not (isinstance(engine, str) and engine in _ITERATIVE_FROM):
        check_choice("engine", engine, get_args(EngineName), ModelError)
    one_control = draws_one or len(sets.pairs) == len(sets)
    needs_binomial = needs_one_control(terms, method, "auto")
    if not sets.is_sampled:  # a Poisson likelihood, for which we have only square matrices
        if needs_binomial or engine in ("binomial", "iterative"):
            raise ModelError(
                "The exact likelihood of rates is fitted only with method='REML' and "
                "engine='structured'. For the others, sample base points, such as with controls=10."
            )
        return "structured"
    if engine == "binomial" and not one_control and not needs_binomial:
        raise ModelError(
            "engine='binomial' needs exactly one control for each event: only then is the "
            "likelihood a logistic regression. Use engine='structured', or controls=1."
        )
    if needs_binomial and engine == "iterative":
        raise ModelError(f"engine='iterative' has only REML, not {method}. Use method='REML'.")
    if needs_binomial and (engine == "structured" or not one_control):
        raise ModelError(
            f"method={method!r} needs the binomial engine, and so one control for each event: "
            "mgcv fits the structured engine's general family by REML only. "
            "Use method='REML' with engine='structured', or controls=1 with engine='binomial'."
        )
    if engine == "iterative":  # before the statistics and the bases, which may take minutes
        check_cells(len(sets.pairs), sum(prod(term.k) - 1 for term in terms))
    return "binomial" if engine in _ITERATIVE_FROM and needs_binomial else engine


def engine_for(design: Design, engine: str, n_controls: int) -> str:
    """Resolve "auto": `gam` fits a model unless it has many levels."""
    width = design.width
    if engine in _ITERATIVE_FROM:
        # The iterative engine takes too many passes to compute the columns in each.
        has_room = n_controls * dense_width(design.parts) <= MAX_CELLS
        has_many = design.is_level.sum() >= _ITERATIVE_FROM[engine] and has_room
        return "iterative" if has_many or width > MAX_COEFFICIENTS else "structured"
    if width > MAX_COEFFICIENTS and engine != "iterative":
        raise ModelError(
            f"The model has {width:,} coefficients, and the limit for gam is {MAX_COEFFICIENTS:,}: "
            f"it would need about {_MATRICES * 8 * width**2 / 1e9:,.0f} GB. Use method='REML' with "
            "engine='iterative', and for a model of rates a sample of base points."
        )
    return engine
