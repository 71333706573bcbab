"""Make the tables and figures of docs/validation.md.

    scripts/run python scripts/validate.py [SECTION ...]

Every simulation has a run folder. So the same command resumes after a stop, and once all have
ended it only repeats the analysis.
"""

import argparse
from pathlib import Path

from validation import (
    activation,
    avalanches,
    calibration,
    creep,
    flow_stress,
    forest,
    kramers,
    line_profiles,
    pile_ups,
    pillars,
    relaxation,
    size_effects,
    strip,
    tails,
)
from validation.page import Page
from validation.study import FULL, TRIAL, Study

ROOT = Path(__file__).resolve().parent.parent
SECTIONS = {
    "avalanches": avalanches.report,
    "creep": creep.report,
    "relaxation": relaxation.report,
    "tails": tails.report,
    "pile-ups": pile_ups.report,
    "crystals": flow_stress.report,
    "forest": forest.report,
    "activation": activation.report,
    "kramers": kramers.report,
    "size-effects": size_effects.report,
    "strip": strip.report,
    "pillars": pillars.report,
    "calibration": calibration.report,
    "line-profiles": line_profiles.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--folder", type=Path, default=ROOT / "runs/validation", help="of the runs")
    parser.add_argument(
        "--trial",
        action="store_true",
        help="run tiny systems for a few minutes, and fill a copy of the page in the folder",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    page = Page(ROOT / "docs/validation.md")
    if options.trial:
        page = page.copied_to(options.folder)
    study = Study(options.folder, TRIAL if options.trial else FULL)
    for name in options.sections or SECTIONS:
        try:
            SECTIONS[name](study, page)
        except KeyboardInterrupt:
            parser.exit(130, "Stopped. The same command resumes.\n")
        print(f"The section {name} is in {page.path}.", flush=True)


if __name__ == "__main__":
    main()
