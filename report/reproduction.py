"""The reproduction of the paper's figures and claims, as files and as one page."""

from collections.abc import Callable
from pathlib import Path

from .. import configs
from ..casefile.files import make_folder, write_csv
from ..runtime.case import load_case
from ..study.paper_runs import CASE_NAME, PRICE_FACTOR, STIFF_RHO, run_all, wind_setting
from . import paper_plots
from .figures import save_figure
from .page import embed, write_page
from .paper_claims import PaperClaim, judge

PAGE_FILE, CLAIMS_FILE = "reproduction.html", "claims.csv"


def write_reproduction(folder: Path, tell: Callable[[str], None] = lambda text: None) -> list[PaperClaim]:
    """Run the paper's case, write its figures, claims.csv and the page into `folder`, and return the claims.

    `tell` is called with a line of progress at each stage.
    """
    make_folder(folder)
    # The full path keeps a folder of the same name in the working directory from being taken for the case.
    case = load_case(configs.FOLDER / CASE_NAME)
    runs = run_all(case, tell)
    main, claims = runs.main, judge(runs)

    tell("drawing")
    figures = {
        2: ("The order of the messages", paper_plots.draw_messages(main)),
        3: ("Net cost and imbalance per iteration", paper_plots.draw_cost_and_imbalance(main.result, runs.central)),
        4: ("The iterates, slot by slot", paper_plots.draw_iterates(main)),
        5: ("The schedules beside the fixed load", paper_plots.draw_schedules(main)),
        6: ("Costs against the ratio of the prices", paper_plots.draw_costs_by_ratio(runs.by_ratio)),
    }
    pictures = {}
    for number, (description, figure) in figures.items():
        save_figure(figure, folder / f"figure{number}.png")
        pictures[number] = embed(figure, f"figure{number}", description)

    rows = [(claim.figure, claim.statement, claim.test, claim.finding, claim.verdict) for claim in claims]
    write_csv(folder / CLAIMS_FILE, [("figure", "claim", "test", "finding", "verdict"), *rows])
    write_page(
        folder / PAGE_FILE,
        "reproduction.html.jinja",
        runs=runs,
        claims=claims,
        pictures=pictures,
        case_name=CASE_NAME,
        price_factor=PRICE_FACTOR,
        stiff_rho=STIFF_RHO,
        wind={key: wind_setting(case, key) for key in ("farms", "farm_correlation", "seed", "buy_price")},
    )
    return claims
